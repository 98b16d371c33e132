# Times one R call on a CSV file: Rscript timing.R package data.csv "call" [setup]
args <- commandArgs(TRUE)
if (!suppressWarnings(suppressMessages(require(args[1], character.only = TRUE)))) quit()
d <- read.csv(args[2], stringsAsFactors = TRUE)
if (length(args) > 3) eval(parse(text = args[4]))
times <- c()
while (sum(times) < (if (length(times) < 3) 10 else 2) && length(times) < 200) {
  start <- Sys.time()
  fit <- suppressMessages(suppressWarnings(eval(parse(text = args[3]))))
  if (!inherits(fit, "bootMer")) suppressWarnings(vcov(fit))
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
llf <- if (inherits(fit, "bootMer")) 0 else as.numeric(logLik(fit))
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE) else "0"
peak <- as.numeric(gsub("[^0-9]", "", status)) / 1024
cat(sprintf('{"seconds": %.6f, "llf": %s, "peak": %.0f}\n', min(times), if (is.na(llf)) "NaN" else sprintf("%.6f", llf), peak))
