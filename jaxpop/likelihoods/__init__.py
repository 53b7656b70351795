"""Ways of computing the likelihood of counts, one to a file, behind one interface."""
