# Usage: Rscript tmb.R, in a folder with hassell.cpp, counts.txt and starts.txt.
# Prints the seconds to compile, the seconds of a whole fit, its cores, and the log-likelihood.
library(TMB)
counts <- scan("counts.txt", quiet = TRUE)
starts <- log(as.matrix(read.table("starts.txt")))
compiling <- system.time(compile("hassell.cpp"))[["elapsed"]]
dyn.load(dynlib("hassell"))

fit <- function(n_starts) {
  first <- as.list(setNames(starts[1, ], c("log_a", "log_b", "log_sigma", "log_alpha")))
  model <- MakeADFun(list(counts = counts), c(first, list(log_states = log(counts[-1]))),
                     random = "log_states", DLL = "hassell", silent = TRUE)
  ends <- lapply(seq_len(n_starts), function(k) nlminb(starts[k, ], model$fn, model$gr))
  best <- ends[[which.min(sapply(ends, `[[`, "objective"))]]
  sdreport(model, best$par)
  -best$objective
}

for (n_starts in c(1, nrow(starts))) {
  times <- replicate(3, system.time(fit(n_starts)))
  cores <- sum(times[1:2, ]) / sum(times["elapsed", ])
  cat("RESULT", n_starts, compiling, min(times["elapsed", ]), cores, format(fit(n_starts), nsmall = 3), "\n")
}
