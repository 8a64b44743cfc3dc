// Three stationary AR(1) log-variances, and returns with a constant correlation: for TMB.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(returns);
  PARAMETER_VECTOR(log_kappa);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER_VECTOR(mu);
  PARAMETER_VECTOR(below);
  PARAMETER_MATRIX(h);

  density::UNSTRUCTURED_CORR_t<Type> correlated(below);
  Type cost = 0;
  for (int t = 0; t < returns.rows(); t++) {
    vector<Type> standardised(3);
    for (int i = 0; i < 3; i++) {
      Type kappa = exp(log_kappa(i)), slope = exp(-kappa);
      Type stationary = exp(log_sigma(i)) / sqrt(2 * kappa);
      cost -= t ? dnorm(h(t, i), slope * h(t - 1, i), stationary * sqrt(1 - slope * slope), true)
                : dnorm(h(t, i), Type(0), stationary, true);
      cost += (mu(i) + h(t, i)) / 2;
      standardised(i) = returns(t, i) * exp(-(mu(i) + h(t, i)) / 2);
    }
    cost += correlated(standardised);
  }
  return cost;
}
