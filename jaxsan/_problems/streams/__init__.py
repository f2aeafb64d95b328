"""Problems whose rows are read anew, batch by batch, for every pass."""
