# Times lme4's influence by subject on a CSV file of sleepstudy: Rscript influence.R data.csv cpu|elapsed
args <- commandArgs(TRUE)
suppressMessages(library(lme4))
d <- read.csv(args[1])
fit <- lmer(Reaction ~ Days + (Days | Subject), d)
times <- c()
while (sum(times) < 3) {
  spent <- system.time({
    found <- suppressMessages(suppressWarnings(influence(fit, groups = "Subject")))
    changes <- dfbeta(found); dfbetas(found); cooks.distance(found)
  })
  times <- c(times, if (args[2] == "cpu") spent[["user.self"]] + spent[["sys.self"]] else spent[["elapsed"]])
}
# lme4 subtracts the other way round.
cat(min(times), -changes[, "Days"], "\n")
