"""Gives existing instances the attributes that an edit adds."""
