"""`autofit`: the search, any network on top of it, and the account of what was chosen."""
