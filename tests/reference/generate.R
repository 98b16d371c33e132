# R's results for the tests. generate.py runs this on the simulated tables.
suppressMessages({
  library(lmerTest); library(glmmTMB); library(nlme); library(emmeans)
  library(performance); library(clubSandwich); library(sandwich); library(jsonlite)
})
args <- commandArgs(TRUE)
read <- function(folder, name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
d <- read(args[1], "panel")
r <- read(args[1], "repeated")
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
rows <- function(table, columns) unname(as.matrix(as.data.frame(table)[, columns, drop = FALSE]))
out <- list(versions = sapply(
  c("lme4", "lmerTest", "pbkrtest", "glmmTMB", "nlme", "emmeans", "car", "performance", "clubSandwich"),
  function(name) as.character(packageVersion(name)), simplify = FALSE
))

fit <- function(m, fe, covariance) list(llf = as.numeric(logLik(m)), fe = unname(fe), se = unname(sqrt(diag(covariance))))
mer <- function(m) fit(m, fixef(m), as.matrix(vcov(m)))
tmb <- function(m) c(fit(m, fixef(m)$cond, vcov(m)$cond), list(
  mean = head(predict(m, type = "response")), sd = unname(unlist(lapply(VarCorr(m)$cond, attr, "stddev"))),
  cor = unname(lapply(VarCorr(m)$cond, function(v) unname(attr(v, "correlation")))), sigma = sigma(m)
))
gl <- function(m) fit(m, coef(m), vcov(m))
strict <- glsControl(msTol = 1e-12, tolerance = 1e-10, msMaxIter = 500)
d$visit <- d$t + 1
r$place <- numFactor(r$t)
tweedie_fit <- glmmTMB(claim ~ x + f + (1|g), d, tweedie)
out$fits <- list(
  "slope" = mer(lmer(y ~ x + f + (x|g), d, control = tight)),
  "slope-ml" = mer(lmer(y ~ x + f + (x|g), d, REML = FALSE, weights = w, offset = z, control = tight)),
  "nested" = mer(lmer(y ~ x + f + (1|site/g), d, control = tight)),
  "crossed" = mer(lmer(y ~ x + f + (x|g) + (1|h), d, control = tight)),
  "diag" = mer(lme(y ~ x + f, d, ~1|g, weights = varIdent(form = ~1|arm))),
  "cs" = gl(gls(y ~ x + f, d, corCompSymm(form = ~1|g), control = strict)),
  "car1" = gl(gls(y ~ x + f, d, corCAR1(form = ~t|g), control = strict)),
  "us" = gl(gls(y ~ x + f, d, corSymm(form = ~visit|g), varIdent(form = ~1|visit), control = strict)),
  "cs-effects" = tmb(glmmTMB(y ~ x + cs(0 + time|g), r, REML = TRUE)),
  "toep-effects" = tmb(glmmTMB(y ~ x + toep(0 + time|g), r, REML = TRUE)),
  "diag-effects" = tmb(glmmTMB(count ~ x + diag(0 + time|g), r, poisson)),
  "ar1-labels-effects" = tmb(glmmTMB(count ~ x + ar1(0 + time|g), r, poisson)),
  # With a positive correlation, ou is ar1 with the gaps in time kept.
  "ar1-effects" = tmb(glmmTMB(count ~ x + ou(0 + place|g), r, poisson)),
  "glm" = gl(glm(count ~ x + f + offset(log(expo)), poisson, d)),
  "poisson" = tmb(glmmTMB(count ~ x + f + (x|g) + (1|h), d, poisson)),
  "reml" = tmb(glmmTMB(over ~ x + f + (1|g), d, nbinom2, REML = TRUE)),
  "binary" = tmb(glmmTMB(binary ~ x + f + (1|g), d, binomial("probit"))),
  "trials" = tmb(glmmTMB(cbind(k, n - k) ~ x + f + (1|g), d, binomial("cloglog"))),
  "zi-binomial" = tmb(glmmTMB(cbind(k0, n - k0) ~ x + f + (1|h), d, binomial, ziformula = ~1)),
  "betabinomial" = tmb(glmmTMB(cbind(k, n - k) ~ x + f + (1|g), d, betabinomial)),
  "nbinom1" = tmb(glmmTMB(over ~ x + f + (1|g), d, nbinom1)),
  "zinb" = tmb(glmmTMB(inflated ~ x + f + (1|g), d, nbinom2, ziformula = ~z)),
  "zi-random" = tmb(glmmTMB(inflated ~ x + f + (1|h), d, poisson, ziformula = ~z + (1|g))),
  "truncated" = tmb(glmmTMB(positive ~ x + f + (1|g), d, truncated_poisson)),
  "hurdle" = tmb(glmmTMB(inflated ~ x + f + (1|g), d, truncated_nbinom2, ziformula = ~z)),
  "disp" = tmb(glmmTMB(over ~ x + f + (1|g), d, nbinom2, dispformula = ~arm)),
  "gaussian-disp" = tmb(glmmTMB(y ~ x + f + (1|g), d, dispformula = ~z)),
  "gaussian-log" = tmb(glmmTMB(amount ~ x + f + (1|g), d, gaussian("log"))),
  "gamma" = tmb(glmmTMB(amount ~ x + f + (1|g), d, Gamma("log"))),
  "zi-gamma" = tmb(glmmTMB(amount0 ~ x + f + (1|g), d, ziGamma("log"), ziformula = ~1)),
  "beta" = tmb(glmmTMB(share ~ x + f + (1|g), d, beta_family, dispformula = ~z)),
  "zi-beta" = tmb(glmmTMB(share0 ~ x + f + (1|g), d, beta_family, ziformula = ~z)),
  "tweedie" = c(tmb(tweedie_fit), list(power = unname(family_params(tweedie_fit))))
)
pql <- MASS::glmmPQL(count ~ x + f, ~1|g, poisson, d, verbose = FALSE, niter = 50)
out$quasi <- list(pql = rows(summary(pql)$tTable, 1:3))
out$quasi$glm <- rows(coef(summary(glm(over ~ x + f, quasipoisson, d, control = list(epsilon = 1e-14)))), c(1, 2, 4))
pooled <- glm(count ~ x + f, poisson, d, control = list(epsilon = 1e-14))
out$hc <- sapply(paste0("HC", 0:3), function(type) unname(sqrt(diag(sandwich::vcovHC(pooled, type)))), simplify = FALSE)

m <- lmer(y ~ x + f*arm + (x|g), d, control = tight)
# lmerTest's type II is not car's. This is car's statistic, with lmerTest's degrees of freedom for the same hypothesis:
# a term's coefficients, less their regression on those of the terms that contain it.
type_two <- function(m) {
  inside <- attr(terms(m), "factors")[-1, ] > 0
  owner <- attr(model.matrix(m), "assign")
  V <- as.matrix(vcov(m))
  chisq <- car::Anova(m)
  t(sapply(seq_len(ncol(inside)), function(term) {
    own <- owner == term
    above <- owner %in% setdiff(which(colSums(inside[inside[, term], , drop = FALSE]) == sum(inside[, term])), term)
    L <- diag(length(owner))[own, , drop = FALSE]
    if (any(above)) L[, above] <- -V[own, above, drop = FALSE] %*% solve(V[above, above])
    test <- contestMD(m, L)
    stopifnot(abs(test$`F value` * test$NumDF / chisq$Chisq[term] - 1) < 1e-8)
    c(chisq$Chisq[term] / chisq$Df[term], chisq$Df[term], test$DenDF, test$`Pr(>F)`)
  }))
}
out$tests <- list(
  satterthwaite = rows(coef(summary(m)), c(2, 3, 5)),
  "kenward-roger" = rows(coef(summary(m, ddf = "Kenward-Roger")), c(2, 3, 5)),
  containment = rows(summary(lme(y ~ x + f*arm, d, ~1|site/g))$tTable, c(2, 3, 5)),
  anova = list(rows(anova(m, type = 1), c(5, 3, 4, 6)), type_two(m), rows(anova(m, type = 3), c(5, 3, 4, 6))),
  anova_two_kr = rows(car::Anova(m, test.statistic = "F"), 1:4),
  anova_kr = rows(anova(m, ddf = "Kenward-Roger"), c(5, 3, 4, 6)),
  ranef = rows(as.data.frame(ranef(m)), c("condval", "condsd"))
)
plain <- lme4::lmer(y ~ x + f*arm + (x|g), d, control = tight)
out$cr <- sapply(paste0("CR", 0:2), function(type) {
  rows(coef_test(plain, vcov = type, test = "Satterthwaite"), c("SE", "df_Satt"))
}, simplify = FALSE)
out$tests$joint_cr2 <- t(sapply(list(3:4, 6:7, 2:5), function(at) {
  unname(unlist(Wald_test(plain, constrain_zero(at), vcov = "CR2", test = "HTZ")[c("Fstat", "df_denom", "p_val")]))
}))
limits <- confint(lme4::lmer(Reaction ~ Days + (Days|Subject), read(args[2], "sleepstudy"), REML = FALSE), quiet = TRUE)
out$tests$profile <- unname(limits[c(5, 6, 1, 3, 2, 4), ])

emm_options(lmer.df = "satterthwaite")
means <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  at <- match("SE", names(table))
  rows(table, c(at + -1:3, ncol(table)))
}
by_arm <- emmeans(m, ~ f | arm)
counts <- glmmTMB(count ~ x*f + arm + offset(log(expo)) + (1|g), d, poisson)
rates <- emmeans(counts, ~ f, type = "response", df = Inf)
chances <- emmeans(glmmTMB(cbind(k, n - k) ~ x + f + (1|g), d, binomial), ~ f, type = "response", df = Inf)
out$emmeans <- list(
  means = means(emmeans(m, ~ f)), by = means(by_arm), at = means(emmeans(m, ~ arm, at = list(x = 2))),
  proportional = means(emmeans(m, ~ arm, weights = "proportional")),
  tukey = means(pairs(by_arm)), bonferroni = means(pairs(by_arm), adjust = "bonferroni"),
  control = means(contrast(by_arm, "trt.vs.ctrl"), adjust = "holm"),
  custom = means(contrast(by_arm, list(middle = c(-0.5, 1, -0.5)))),
  rates = means(rates), ratios = means(pairs(rates)), slopes = means(emtrends(counts, ~ f, "x", df = Inf)),
  chances = means(chances), odds = means(pairs(chances))
)
set.seed(1)
tested <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  at <- match("SE", names(table))
  # JSON has no infinity.
  pmax(pmin(rows(table, c(at + -1:3, ncol(table) + -1:0)), 1e99), -1e99)
}
d$dose <- factor(d$t)
visits <- lmer(y ~ x + dose*arm + (1|g), d, control = tight)
doses <- emmeans(visits, ~ dose | arm)
cells <- emmeans(visits, ~ dose*arm)
d$wing <- factor(d$h < 4, c(TRUE, FALSE), c("east", "west"))
d$ward <- factor(d$h)
nested <- lmer(y ~ wing/ward + f + (1|g), d, control = tight)
# Given the means, eff_size loses the sign of their covariance where one is negative. Given the contrasts it does not.
effects <- as.data.frame(eff_size(contrast(doses, "consec"), 1.5, 20, "identity"))
hurdle <- glmmTMB(inflated ~ x + f + (1|g), d, truncated_nbinom2, ziformula = ~z)
inflated <- glmmTMB(inflated ~ x + f + (1|g), d, nbinom2, ziformula = ~z)
expected <- function(m, type) {
  new <- data.frame(f = levels(d$f), x = mean(d$x), z = mean(d$z), g = NA)
  unname(sapply(predict(m, new, type = type, re.form = NA, se.fit = TRUE), unname))
}
out$contrasts <- list(
  reversed = tested(pairs(doses, reverse = TRUE), adjust = "bonferroni"),
  dunnett = tested(contrast(doses, "trt.vs.ctrl", ref = 3), adjust = "mvt"),
  "dunnett larger" = tested(contrast(doses, "trt.vs.ctrl"), adjust = "mvt", side = ">"),
  consecutive = tested(contrast(doses, "consec")),
  "pairs by mvt" = tested(pairs(doses), adjust = "mvt"),
  poly = tested(contrast(doses, "poly")),
  interaction = tested(contrast(cells, interaction = c("poly", "pairwise"))),
  "interaction of pairs" = tested(contrast(cells, interaction = "pairwise")),
  smaller = tested(pairs(doses), adjust = "bonferroni", side = "<", null = 0.5),
  "reversed ratios" = tested(pairs(rates, reverse = TRUE), adjust = "none", side = ">", null = log(0.8)),
  equivalence = rows(test(pairs(doses), delta = 1.5, side = "equivalence", adjust = "holm"), c("t.ratio", "p.value")),
  "equivalent ratios" = rows(
    test(pairs(rates), delta = log(1.5), side = "equivalence", adjust = "none"), c("z.ratio", "p.value")
  ),
  slopes = tested(emtrends(m, ~ f, "x"), null = 0.5),
  effects = rows(effects, match("SE", names(effects)) + -1:3),
  nested = means(emmeans(nested, ~ wing)), "nested pairs" = means(pairs(emmeans(nested, ~ ward | wing))),
  "nested overall" = means(emmeans(nested, ~ f)),
  hurdle = expected(hurdle, "response"), inflated = expected(inflated, "response"),
  "hurdle main" = expected(hurdle, "conditional")
)
shares <- function(m) unname(c(unlist(r2_nakagawa(m))[2:1], unlist(icc(m))[c("ICC_adjusted", "ICC_unadjusted")]))
out$explained <- list(
  slope = shares(lme4::lmer(y ~ x + f + (x|g), d, control = tight)),
  nested = shares(lme4::lmer(y ~ x + f + (1|site) + (1|g), d, control = tight)),
  binary = shares(glmmTMB(binary ~ x + f + (1|g), d, binomial("probit"))),
  poisson = shares(glmmTMB(count ~ x + f + (x|g) + (1|h), d, poisson))
)
writeLines(toJSON(out, auto_unbox = TRUE, digits = I(9)), args[3])
