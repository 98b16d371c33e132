# nlme's and clubSandwich's results for the residual structures. generate.py runs this on the simulated panel.
suppressMessages({library(nlme); library(clubSandwich); library(jsonlite)})
args <- commandArgs(TRUE)
d <- read.csv(file.path(args[1], "panel.csv"), stringsAsFactors = TRUE)
d$visit <- d$t + 1
strict <- glsControl(msTol = 1e-12, tolerance = 1e-10, msMaxIter = 500)
of <- function(...) {
  m <- gls(y ~ x + f, d, ..., control = strict)
  list(llf = as.numeric(logLik(m)), se = unname(sqrt(diag(vcov(m)))), sigma = m$sigma,
       rest = unname(unlist(lapply(rev(m$modelStruct), coef, unconstrained = FALSE))))
}
fits <- list(
  "arma(t|g, p=2)" = of(correlation = corARMA(form = ~ visit | g, p = 2)),
  "arma(t|g, q=2)" = of(correlation = corARMA(form = ~ visit | g, q = 2)),
  "arma(t|g, p=1, q=1)" = of(correlation = corARMA(c(0.8, -0.2), form = ~ visit | g, p = 1, q = 1)),
  "exp(t, x|g, nugget=True)" = of(correlation = corExp(c(5, 0.1), form = ~ t + x | g, nugget = TRUE)),
  "gau(t, x|g, nugget=True)" = of(correlation = corGaus(c(5, 0.1), form = ~ t + x | g, nugget = TRUE)),
  "spher(t, x|g)" = of(correlation = corSpher(8, form = ~ t + x | g)),
  "power(w)" = of(weights = varPower(form = ~ w)),
  "exp(z, by=arm)" = of(weights = varExp(c(drug = 0, placebo = 0), form = ~ z | arm)),
  "cs(1|g) + power(w) + exp(z)" = of(correlation = corCompSymm(form = ~ 1 | g),
                                     weights = varComb(varPower(form = ~ w), varExp(form = ~ z)))
)
m <- gls(y ~ x + f + arm, d, correlation = corAR1(form = ~ visit | g), control = strict)
test <- coef_test(m, "CR3")
joint <- Wald_test(m, constrain_zero(3:4), "CR3")
cr3 <- list(se = test$SE, df = test$df, F = joint$Fstat, den_df = joint$df_denom)
writeLines(toJSON(list(fits = fits, CR3 = cr3), digits = 10, auto_unbox = TRUE, pretty = TRUE), args[2])
