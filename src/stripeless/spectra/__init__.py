"""From maps to debiased bandpowers and their significance. Spectra run EE, BB, EB, TT, TE."""
