# A pharmacologist's script: doses, a table of them, a dose at an unknown time, and a steady state.
library(qlpspline)

hours <- 0:24
set.seed(1)
errors <- rnorm(25, sd = 0.2)
bolus <- function(at, amount) ifelse(hours > at, amount * exp(-0.2 * (hours - at)), 0)
levels <- data.frame(time = hours, drug = bolus(0, 10) + bolus(9.4, 10) + errors)

fit <- qlpspline(drug ~ -k * drug, levels, initial = c(drug = 0), events = event(c(0, 9.4), add = drug ~ dose))
fit <- load_fit(save_fit(fit, tempfile()))
listed <- qlpspline(drug ~ -k * drug, levels, initial = c(drug = 0),
                    events = data.frame(time = c(0, 9.2), drug = 10, duration = c(0, 0.4)))
late <- qlpspline(drug ~ -k * drug, levels, initial = c(drug = 0), start = c(k = 0.3, when = 9.5),
                  events = list(event(0, add = c(drug = 10)), event("when", add = c(drug = 10))))

marker <- data.frame(time = hours, y = 8 + 12 * exp(-0.3 * hours) + errors)
treated <- qlpspline(y ~ made * (1 - effect * on) - lost * y, marker, inputs = list(on = 1),
                     initial = steady_state(under = c(on = 0)))

emptied <- list(event(0, set = c(drug = 10)), event(2, add = drug ~ -drug / 2), event(4, add = c(drug = 3), duration = 2))

list(
  doses = c(coef(fit), fit$se, sigma(fit)),
  criteria = c(AIC(fit), BIC(fit), df.residual(fit)),
  wald = c(confint(fit)),
  profile = c(confint(fit, "k", method = "profile")),
  half_life = unlist(derive(fit, half ~ log(2) / k)),
  band = predict(fit, c(5, 10), interval = "prediction")$upr,
  forecast = predict(fit, 26, forecast = TRUE)$drug,
  regimen = solve_ode(fit, c(0, 1, 3, 5, 7), events = emptied)$drug,
  listed = c(coef(listed), listed$se),
  late = c(coef(late), late$se),
  treated = c(coef(treated), treated$se, treated$initial),
  llf = c(logLik(fit), logLik(listed), logLik(late), logLik(treated))
)
