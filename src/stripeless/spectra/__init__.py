"""From maps to debiased bandpowers, their significance and the likelihood of r.

Arrays of spectra are in the order EE, BB, EB, TT, TE.
"""
