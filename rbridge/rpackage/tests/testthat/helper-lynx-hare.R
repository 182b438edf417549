lotka_volterra <- list(hare ~ hare * (beta - zeta * lynx), lynx ~ -lynx * (delta - eta * hare))
lynx_start <- c(beta = 0.547, zeta = 0.028, delta = 0.843, eta = 0.026)

profile_lynx <- function(equations = lotka_volterra, data = lynx_hare, time = "year",
                         start_params = lynx_start, compliance = 100, knots = 39, ...) {
  profile_ode(equations, data, time, start_params, compliance, knots, ...)
}

expect_close <- function(actual, expected, tolerance) expect_lt(max(abs(actual / expected - 1)), tolerance)

# Profile.LS() of CollocInfer 1.0.5 with fda 6.3.0, on 199 interior cubic knots, from lynx_start.
collocinfer_runs <- list(
  list(
    quadrature = "midpoint", lambda = 1, ssr = 2.56124687, initial = c(29.9413051, 4.10665712),
    estimate = c(0.620039648, 0.0278324258, 0.948808998, 0.0262523818),
    se = c(0.0528095757, 0.00194034577, 0.110197924, 0.00271129449)
  ),
  list(
    quadrature = "midpoint", lambda = 100, ssr = 236.60246, initial = c(29.8161068, 4.98385098),
    estimate = c(0.598571551, 0.0275451028, 1.01819952, 0.0281435302),
    se = c(0.0401435846, 0.00145357325, 0.0675383627, 0.00156707536)
  ),
  list(
    quadrature = "midpoint", lambda = 10000, ssr = 582.509522, initial = c(34.6995575, 3.80316941),
    estimate = c(0.485085047, 0.0249560397, 0.924316502, 0.0274798661),
    se = c(0.0345153363, 0.00159215208, 0.0700572206, 0.00199922876)
  ),
  list(
    quadrature = "gauss", lambda = 1, ssr = 96.7235306, initial = c(29.6003061, 4.79329468),
    estimate = c(0.615596478, 0.0278923771, 1.03188149, 0.0282642223),
    se = c(0.0404476961, 0.00146919166, 0.0733928525, 0.00177579839)
  ),
  list(
    quadrature = "gauss", lambda = 100, ssr = 552.321203, initial = c(34.1403241, 3.78209884),
    estimate = c(0.495387446, 0.0252192771, 0.924656375, 0.0273758704),
    se = c(0.0364273522, 0.00160400188, 0.0691912137, 0.0019498347)
  ),
  list(
    quadrature = "gauss", lambda = 10000, ssr = 593.952421, initial = c(34.900118, 3.85718045),
    estimate = c(0.48143432, 0.0248401277, 0.925906313, 0.0275303768),
    se = c(0.034044818, 0.00158941987, 0.0707114515, 0.00202290269)
  )
)
