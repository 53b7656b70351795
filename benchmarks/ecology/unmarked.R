# Usage: Rscript unmarked.R mallard.csv
# Prints the seconds and the log-likelihood of a first and of later fits: by pcount's own limit on
# the hidden counts, and then by a limit of 34, which is the one that jaxpop chooses.
suppressMessages(library(unmarked))
rows <- read.csv(commandArgs(TRUE)[1])
rows <- rows[order(rows$site, rows$visit), ]
frame <- unmarkedFramePCount(
  matrix(rows$count, ncol = 3, byrow = TRUE),
  siteCovs = rows[rows$visit == 1, c("length", "elev", "forest")],
  obsCovs = rows[c("ivel", "date")]
)
formula <- ~ ivel + date + I(date^2) ~ length + elev + forest
for (limit in list(list(), list(), list(), list(K = 34), list(K = 34))) {
  seconds <- system.time(fit <- suppressWarnings(do.call(pcount, c(list(formula, frame), limit))))
  cat("RESULT", seconds[["elapsed"]], format(logLik(fit), digits = 10), "\n")
}
