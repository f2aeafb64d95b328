"""The C++ kernel. `library` loads and calls it, and `data` has its passes on plain arrays."""
