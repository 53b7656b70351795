// The Hassell map with log-normal noise and Poisson counts. The log states are random effects.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(counts);
  PARAMETER(log_a);
  PARAMETER(log_b);
  PARAMETER(log_sigma);
  PARAMETER(log_alpha);
  PARAMETER_VECTOR(log_states);
  Type before = log(counts(0));
  Type total = dpois(counts(0), counts(0), true);
  for (int t = 0; t < log_states.size(); t++) {
    Type growth = log_a - exp(log_alpha) * log(1 + exp(before - log_b));
    total += dnorm(log_states(t), before + growth, exp(log_sigma), true);
    total += dpois(counts(t + 1), exp(log_states(t)), true);
    before = log_states(t);
  }
  return -total;
}
