"""Users' files, local folders and hub data sets, as Arrow-backed splits. Imports neither torch nor transformers."""
