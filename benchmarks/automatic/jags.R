# Usage: Rscript jags.R ITERATIONS, in a folder with counts.txt.
# Writes the draws to draws.txt, and prints the seconds that they took after warm-up, and the cores.
library(rjags)
counts <- scan("counts.txt", quiet = TRUE)
text <- "model {
  log_a ~ dnorm(1, 1)
  log_b ~ dnorm(6, 1 / 4)
  log_alpha ~ dnorm(-1, 1)
  log_sigma ~ dnorm(-1, 1)
  precision <- exp(-2 * log_sigma)
  alpha <- exp(log_alpha)
  x[1] <- log(start)
  for (t in 2:n) {
    x[t] ~ dnorm(x[t - 1] + log_a - alpha * log(1 + exp(x[t - 1] - log_b)), precision)
    counts[t] ~ dpois(exp(x[t]))
  }
}"
first <- list(x = c(NA, log(counts[-1])), log_a = 0.2, log_b = 6, log_alpha = -2, log_sigma = -1,
              .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
data <- list(counts = c(NA, counts[-1]), start = counts[1], n = length(counts))
model <- jags.model(textConnection(text), data, first, n.adapt = 1000, quiet = TRUE)
names <- c("log_a", "log_b", "log_alpha", "log_sigma")
iterations <- as.integer(commandArgs(TRUE)[1])
seconds <- system.time(draws <- coda.samples(model, names, iterations, progress.bar = "none"))
write.table(exp(draws[[1]][, names]), "draws.txt", row.names = FALSE, col.names = FALSE)
cat("RESULT", seconds[["elapsed"]], sum(seconds[1:2]) / seconds[["elapsed"]], "\n")
