# What mice and mitml make of five imputations. generate.py runs this.
suppressMessages({library(lmerTest); library(mitml); library(nlme); library(glmmTMB)})
arguments <- commandArgs(TRUE)
sets <- lapply(1:5, function(i) read.csv(file.path(arguments[1], paste0("imputed", i, ".csv"))))
tight <- lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
fit_all <- function(formula, fit = lme4::lmer) lapply(sets, function(d) fit(formula, d, control = tight))
by_mice <- function(q, u, df) unlist(mice::pool.scalar(q, u, n = df + 1, k = 1)[c("qbar", "t", "df", "fmi")])
d1 <- function(test) unname(test$test[1, 1:4])
out <- list()

linear <- lapply(sets, function(d) lm(y ~ x + f, d))
pooled <- mice::pool(linear)
out$lm <- unname(as.matrix(cbind(summary(pooled, conf.int = TRUE)[-1], pooled$pooled$fmi)))
out$lm_f <- unname(mice::D1(linear, lapply(sets, function(d) lm(y ~ x, d)), dfcom = df.residual(linear[[1]]))$result[1, 1:4])

large <- fit_all(y ~ x + f + (1 | g))
small <- fit_all(y ~ f + (1 | g))
no_f <- fit_all(y ~ x + (1 | g))
out$large_sample <- unname(testEstimates(large)$estimates)
out$df_30 <- unname(testEstimates(large, df.com = 30)$estimates)
out$d1_large_sample <- rbind(d1(testModels(large, small)), d1(testModels(large, no_f)))
out$d1_df_30 <- d1(testModels(large, no_f, df.com = 30))
out$d1_two_imputations <- d1(testModels(large[1:2], no_f[1:2]))
out$difference <- d1(testConstraints(large, constraints = "fb - fc - 0.1"))

tested <- fit_all(y ~ x + f + (1 | g), lmerTest::lmer)
tables <- simplify2array(lapply(tested, function(fit) coef(summary(fit))))
out$satterthwaite <- unname(t(sapply(1:4, function(j) by_mice(tables[j, 1, ], tables[j, 2, ]^2, mean(tables[j, 3, ])))))
out$d1_satterthwaite <- d1(testModels(large, no_f, df.com = mean(sapply(tested, function(fit) anova(fit)["f", "DenDF"]))))

# nlme's apVar is the covariance of the log standard deviations.
logs <- lapply(sets, function(d) lme(y ~ x + f, d, ~ 1 | g)$apVar)
out$log_sd <- unname(t(sapply(1:2, function(j) {
  by_mice(sapply(logs, function(v) attr(v, "Pars")[j]), sapply(logs, function(v) v[j, j]), Inf)
})))

counts <- lapply(sets, function(d) glmmTMB(count ~ x + f + (1 | g), d, poisson))
qhat <- lapply(counts, function(fit) fixef(fit)$cond)
uhat <- lapply(counts, function(fit) vcov(fit)$cond)
out$poisson <- unname(testEstimates(qhat = qhat, uhat = uhat)$estimates)
out$poisson_f <- d1(testConstraints(qhat = qhat, uhat = uhat, constraints = c("fb", "fc")))

lines <- sprintf('"%s": %s', names(out), sapply(out, jsonlite::toJSON, digits = I(10)))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), arguments[2])
