# Usage: Rscript jags.R mallards|hoopoes FILE ITERATIONS
# Writes the draws to draws.txt. Prints the seconds before them and of them, and the cores.
suppressMessages(library(rjags))
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[2])

mallards <- function() {
  sites <- rows[rows$visit == 1, ]
  seen <- rows[!is.na(rows$count), ]
  seen$place <- match(seen$site, sites$site)
  text <- "model {
    for (k in 1:4) { b[k] ~ dnorm(0, 1 / 4); a[k] ~ dnorm(0, 1 / 4) }
    for (i in 1:n_sites) { N[i] ~ dpois(exp(inprod(b, X[i, ]))) }
    for (j in 1:n_counts) { count[j] ~ dbin(ilogit(inprod(a, W[j, ])), N[place[j]]) }
  }"
  data <- list(
    X = cbind(1, sites$length, sites$elev, sites$forest),
    W = cbind(1, seen$ivel, seen$date, seen$date^2),
    count = seen$count, place = seen$place, n_sites = nrow(sites), n_counts = nrow(seen)
  )
  most <- sapply(seq_len(nrow(sites)), function(i) max(0, seen$count[seen$place == i]))
  list(text = text, data = data, first = list(N = most + 1, a = rep(0, 4), b = rep(0, 4)),
       names = c("b", "a"))
}

hoopoes <- function() {
  text <- "model {
    sj ~ dunif(0, 1); sa ~ dunif(0, 1); p ~ dunif(0, 1)
    f ~ dlnorm(1.5, 1); im ~ dlnorm(-1.5, 1)
    for (k in 1:4) { sd[k] ~ dnorm(0, 4) T(0, ) }
    N[1] ~ dpois(35)
    for (t in 1:8) {
      for (k in 1:4) { e[k, t] ~ dnorm(0, pow(sd[k], -2)) }
      first[1, t] <- ilogit(logit(sj) + e[1, t])
      first[2, t] <- ilogit(logit(sa) + e[2, t])
      young[t] <- f * exp(e[3, t])
      new[t] ~ dpois(N[t] * (young[t] * first[1, t] / 2 + im * exp(e[4, t])))
      old[t] ~ dbin(first[2, t], N[t])
      N[t + 1] <- new[t] + old[t]
      fledged[t] ~ dpois(broods[t] * young[t])
      for (g in 1:2) {
        cells[g, t, t] <- first[g, t] * p
        for (k in (t + 1):8) { cells[g, t, k] <- cells[g, t, k - 1] * (1 - p) * first[2, k] }
        cells[g, t, 9] <- 1 - sum(cells[g, t, t:8])
        marked[g, t, t:9] ~ dmulti(cells[g, t, t:9], released[g, t])
      }
    }
    for (t in 1:9) { pairs[t] ~ dpois(N[t]) }
  }"
  marked <- array(0, c(2, 8, 9))
  for (g in 1:2) marked[g, , ] <- as.matrix(rows[1:8, paste0(c("j", "a")[g], 0:8)])
  data <- list(pairs = rows$pairs, fledged = rows$fledged[1:8], broods = rows$broods[1:8],
               marked = marked, released = apply(marked, 1:2, sum))
  first <- list(N = c(35, rep(NA, 8)), old = rep(20, 8), new = rows$pairs[-1] - 20,
                sj = 0.1, sa = 0.4, p = 0.7, f = 6, im = 0.3, sd = rep(0.2, 4))
  list(text = text, data = data, first = first, names = c("sj", "sa", "p", "f", "im", "sd"))
}

case <- get(arguments[1])()
first <- c(case$first, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
before <- system.time(
  model <- jags.model(textConnection(case$text), case$data, first, n.adapt = 1000, quiet = TRUE)
)
iterations <- as.integer(arguments[3])
seconds <- system.time(draws <- coda.samples(model, case$names, iterations, progress.bar = "none"))
place <- match(sub("\\[.*", "", colnames(draws[[1]])), case$names)
write.table(draws[[1]][, order(place)], "draws.txt", row.names = FALSE, col.names = FALSE)
cat("RESULT", before[["elapsed"]], seconds[["elapsed"]],
    sum(seconds[1:2]) / seconds[["elapsed"]], "\n")
