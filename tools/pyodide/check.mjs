// Runs inside.py on Pyodide's CPython 3.14. From the checkout:
//
//   npm install --prefix tools/pyodide && node tools/pyodide/check.mjs [PART...] [-k TEXT]
//
// The `bytecode` and `rich` packages are borrowed from $PYTHON, by default python3.

import { execFileSync } from "node:child_process";
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { loadPyodide } from "pyodide";

const checkout = resolve(dirname(fileURLToPath(import.meta.url)), "../..");
const pyodide = await loadPyodide();

function mount(root, at) {
  pyodide.FS.mkdirTree(at);
  pyodide.FS.mount(pyodide.FS.filesystems.NODEFS, { root }, at);
}

mount(checkout, "/checkout");
const sitePackages = pyodide.runPython("import site; site.getsitepackages()[0]");
for (const name of ["bytecode", "rich"]) {
  const locate = ["-c", `import ${name}; print(${name}.__path__[0])`];
  const folder = execFileSync(process.env.PYTHON ?? "python3", locate, { encoding: "utf8" });
  mount(folder.trim(), `${sitePackages}/${name}`);
}

pyodide.globals.set("arguments", pyodide.toPy(process.argv.slice(2)));
const program = `
import sys
sys.dont_write_bytecode = True
sys.path[:0] = ["/checkout", "/checkout/tools", "/checkout/tools/pyodide"]
import inside
inside.main(arguments)
`;
try {
  process.exitCode = pyodide.runPython(program);
} catch (error) {
  // Uncaught, it would be printed below a megabyte of minified source.
  console.error(error.message);
  process.exitCode = 1;
}
