"""Sensitivity maps. Workers answer with sums and sets of members, and the fit is made here."""
