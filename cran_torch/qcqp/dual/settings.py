"""Constants that the dual solver's compiled and torch engines share."""

# A solve ends when every constraint is this near its limit, or is slack with no multiplier.
TOLERANCE = 1e-10
# At a high SNR rounding keeps the residual above that. A solve that has stopped gaining for
# PATIENCE steps is accepted if its residual is below ROUGH_TOLERANCE.
ROUGH_TOLERANCE = 1e-4
PATIENCE = 3
STEPS = 400
# After this many steps plain Newton steps take over, which are slower but surer.
STRETCHED_STEPS = 25
BACKTRACKS = 40
# Below ROUGH_TOLERANCE a failing line search is measuring rounding, so it is cut short.
ROUGH_BACKTRACKS = 6
# The share of the predicted gain that a step must make, and the rounding allowed in judging it.
SUFFICIENT = 1e-4
ROUNDING = 1e-13
# A BS with one user has parallel constraints and a singular Hessian. This is added to its diagonal.
DAMPING = 1e-13
# A constraint with less curvature than this touches no beam.
NEGLIGIBLE = 1e-280
# Rounds of pivoting for each multiplier.
PIVOTS = 5
# A BS whose part of A is below this reaches nobody, and its links get a unit diagonal.
FAINTEST = 1e-250
# Clusters of up to this many antennas are never solved in the users' dimension.
NARROW = 32
# A further limit used this many times over takes its Newton step alone. Its stretch would magnify
# its pull on the other multipliers.
FAR = 1e4
# A cap's row with no multiplier has this price, and a null's has its reciprocal.
LEAST_PRICE = 1e-100
# A row left with this share of its square is spanned by earlier ones, up to rounding.
SPANNED = 1e-24
# This share of what they took from it is then added to its E, which drowns that rounding.
ROW_DAMPING = 1e-18
# A second projection removes the rounding of the first.
ROW_ROUNDS = 2
# The rows take curvature away. Taking this share of it keeps the difference positive.
KEPT = 1 - 1e-12
