# The results of ordinal, nnet and emmeans for responses in categories. generate.py runs this on the simulated panel.
suppressMessages({library(ordinal); library(nnet); library(emmeans); library(jsonlite)})
args <- commandArgs(TRUE)
d <- read.csv(file.path(args[1], "panel.csv"), stringsAsFactors = TRUE)
d <- transform(d, rating = ordered(rating), g = factor(g), site = factor(site))
of <- function(m) list(llf = as.numeric(logLik(m)), params = as.list(coef(m)),
                       se = as.list(sqrt(diag(vcov(m)))[names(coef(m))]))
plain <- clm(rating ~ x + f, data = d)
mixed <- clmm(rating ~ x + f + (1 | g), d, nAGQ = 15)
# No cauchit: clm ends the scale at 1e5, which so heavy a tail still feels.
fits <- list(
  scale = of(clm(rating ~ x + f, scale = ~ z, data = d, link = "probit")),
  nominal = of(clm(rating ~ x + f, nominal = ~ arm, data = d, weights = n)),
  offset = of(clm(rating ~ x + f + offset(z), data = d, link = "loglog")),
  quadrature = of(mixed),
  probit = of(clmm(rating ~ x + f + (1 | g), d, link = "probit")),
  crossed = of(clmm(rating ~ x + f + (1 | g) + (1 | site), d)),
  slope = of(clmm(rating ~ x + f + (x | g), d))
)
means <- function(...) {
  table <- summary(emmeans(...))
  list(estimate = table[[attr(table, "estName")]], se = table$SE)
}
choice <- multinom(choice ~ x + f, d, weights = w, reltol = 1e-14, trace = FALSE, Hess = TRUE)
write_json(list(
  fits = fits,
  latent = means(mixed, ~ f),
  prob = means(plain, ~ f | rating, mode = "prob"),
  cumulative = means(plain, ~ f | cut, mode = "cum.prob"),
  mean = means(plain, ~ f, mode = "mean.class"),
  predicted = predict(plain, d[1:3, c("x", "f")], interval = TRUE, se.fit = TRUE),
  multinomial = list(llf = as.numeric(logLik(choice)), params = c(t(coef(choice))), se = unname(sqrt(diag(vcov(choice)))),
                     means = means(choice, ~ f | choice, mode = "prob"))
), args[2], digits = 9, auto_unbox = TRUE)
