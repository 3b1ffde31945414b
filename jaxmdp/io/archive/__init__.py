"""The library's own files, which `save` writes and `load` reads."""
