"""The limits and drops that several experiments use, so that their tables compare."""

# The paper's network, as (macro, pico) Mbps: with α = 1, and under proportional fairness.
EQUAL_WEIGHT_LIMITS = ((245, 70), (690, 107), (1832, 297), None)
FAIR_LIMITS = ((268, 73), (690, 107), (1832, 297))
# No scheme was tuned or trained on drops from here on.
FIRST_SEED = 7000
