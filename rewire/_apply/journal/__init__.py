"""What a batch has done so far, and how to commit it or take it back."""
