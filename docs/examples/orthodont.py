"""Growth of a distance in the skull of 27 children, with a random intercept and slope for each child."""

import mixedglm as mg

data = mg.datasets.load("orthodont")
fit = mg.lmm("distance ~ age*Sex + (age|Subject)", data).fit()
print(fit.summary())
print("\n95% profile intervals")
print(fit.conf_int(method="profile").round(3))
