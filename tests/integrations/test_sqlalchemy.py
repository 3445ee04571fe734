import pytest

MODELS = """
from sqlalchemy import *
from sqlalchemy.ext.hybrid import hybrid_property
from sqlalchemy.orm import *
class Base(DeclarativeBase):
    pass
class Stamped:
    made: Mapped[int] = mapped_column(default=0)
class Book(Stamped, Base):
    __tablename__ = "book"
    id: Mapped[int] = mapped_column(primary_key=True)
    title = Column(String(10))
    # here
session = Session(create_engine("sqlite://"))
Base.metadata.create_all(session.bind)
session.add(Book(id=1, title="t"))
# end
"""


@pytest.fixture
def lib(live):
    lib = live.load(MODELS)
    yield lib
    lib.session.close()
    lib.session.bind.dispose()


def test_methods_constants_and_hybrids_reach_loaded_rows(live, lib):
    book = lib.session.get(lib.Book, 1)
    added = "STEP: int = 2\n    @hybrid_property\n    def next(self): return self.id + self.STEP"
    assert not live.edit("# here", added).notes
    assert book.next == 3
    assert lib.session.scalars(lib.select(lib.Book).where(lib.Book.next == 3)).one() is book


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("String(10)", "String(20)", "`title` changed"),
        ("title = Column(String(10))", "", "`title` was removed"),
        ("id: Mapped[int]", "id: Mapped[str]", "`id` changed"),
        ("# here", "pages: Mapped[int]", "`pages` was added"),
        ("# here", "@validates('title')\n    def check(s, k, v): pass", "`check` was added"),
        ("default=0", "default=1", "`made` changed"),
        ('"book"', '"books"', "`__tablename__` changed"),
    ],
)
def test_what_is_mapped_is_refused_with_the_reason(live, lib, old, new, reason):
    failure = live.edit(old, new, lands=False).failure
    assert failure.kind == "impossible" and reason in failure.reason
    assert lib.session.get(lib.Book, 1).title == "t"


@pytest.mark.filterwarnings("error")
def test_a_new_model_can_be_tried_again_after_a_rejected_batch(live, lib):
    model = """class Shelf(Base):
    __tablename__ = "shelf"
    id: Mapped[int] = mapped_column(primary_key=True)\n1 / 0"""
    live.edit("# end", model, lands=False)
    assert list(lib.Base.metadata.tables) == ["book"]
    live.edit("1 / 0", "")
    assert lib.Shelf(id=2).id == 2 and list(lib.Base.metadata.tables) == ["book", "shelf"]
