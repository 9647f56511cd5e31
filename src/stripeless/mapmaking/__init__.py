"""Map-making: from TOD to maps. It knows nothing of simulations, files or the workflow.

Equation numbers are those of Sutton et al. 2010, "the paper". Start at `destriper` for the
equations, and at `mapmaker` for the steps from scans to a map.
"""
