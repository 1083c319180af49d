# Writes patients.csv, and in answers.csv what R finds there for the analyses of plan.toml: Rscript answers.R
library(survival)
library(splines)
set.seed(1)
n <- 1200
d <- data.frame(site = sample(5, n, TRUE, c(5, 4, 3, 2, 2)), age = round(rnorm(n, 65, 11)), crp = round(exp(rnorm(n, 1.5, 0.8)), 1))
d$stage <- sample(c("I", "II", "III"), n, TRUE)
d$arm <- ifelse(runif(n) < plogis((d$age - 65) / 20), "drug", "placebo")
risk <- with(d, (age - 65) / 25 + 0.4 * log(crp) + 0.4 * (stage == "III") + (arm == "drug") * c(-0.8, 0.1, -0.5, 0.3, -1)[site] + site / 10)
d$score <- round(10 + 2 * risk + ((d$age - 65) / 15)^2 + rnorm(n, 0, 2), 1)
d$grade <- findInterval(risk + rlogis(n), c(0, 1, 2.5))
d$start <- pmax(0, round(runif(n, -200, 200)))
death <- rweibull(n, 1.2, 1500 * exp(-risk))
end <- runif(n, 200, 1200)
d$days <- d$start + ceiling(pmin(death, end))
d$died <- as.numeric(death < end)
write.csv(d, "patients.csv", row.names = FALSE, quote = FALSE)

answers <- NULL
# A result is in the line of a `file` that has the cells of a `key`. One from a grid or a histogram may be off by a tenth of its standard error.
answer <- function(file, key, figures, error = NA) {
  tolerance <- if (is.na(error)) 1e-4 * abs(figures) + 1e-7 else error / 10
  answers <<- rbind(answers, data.frame(file, key = paste(key, collapse = ";"), column = names(figures), value = signif(figures, 8), tolerance = signif(tolerance, 2)))
}
statistic <- function(name, kind, term, ..., error = NA) answer("statistics", c(name, kind, term), unlist(lapply(list(...), unname)), error)
coefficient <- function(name, term, estimate, error, df = Inf, fit = "pooled") {
  figures <- c(estimate, error, estimate - qt(0.975, df) * error, 2 * pt(-abs(estimate / error), df))
  answer("regressions", c(name, fit, term), setNames(figures, c("estimate", "standard_error", "low95", "p_value")))
}
coefficients_of <- function(name, fit, terms, df = Inf) {
  for (term in names(terms)) coefficient(name, terms[[term]], coef(fit)[[term]], sqrt(vcov(fit)[term, term]), df)
}
wald <- function(name, kind, term, fit, pattern, df = Inf) {
  tested <- grep(pattern, names(coef(fit)))
  b <- coef(fit)[tested]
  chi <- drop(b %*% solve(vcov(fit)[names(b), names(b)], b))
  statistic(name, kind, term, value = if (is.finite(df)) chi / length(b) else chi, df = length(b), p_value = pf(chi / length(b), length(b), df, lower.tail = FALSE))
}
with_interval <- function(name, kind, term, value, error, scale = identity, is_from_a_grid = FALSE) {
  statistic(name, kind, term, value = scale(value), low95 = scale(value - qnorm(0.975) * error), error = if (is_from_a_grid) error else NA)
}

groups <- split(d, d$arm)
for (arm in names(groups)) {
  for (column in c("age", "crp")) {
    x <- groups[[arm]][[column]]
    figures <- c(n = length(x), mean = mean(x), sd = sd(x), setNames(quantile(x, 1:3 / 4), c("q1", "median", "q3")))
    for (name in names(figures)) answer("tables", c("table", arm, column, "", name), c(value = figures[[name]]))
  }
  answer("tables", c("table", arm, "stage", "II", "percent"), c(value = 100 * mean(groups[[arm]]$stage == "II")))
}
answer("tables", c("table", "placebo", "age", "", "smd"), c(value = with(groups, (mean(placebo$age) - mean(drug$age)) / sqrt((var(placebo$age) + var(drug$age)) / 2))))

curves <- function(name, fit, times) {
  s <- summary(fit, times = times)
  for (i in seq_along(s$time)) {
    key <- c(name, sub(".*=", "", s$strata[i]), s$time[i])
    answer("survival", key, c(survival = s$surv[i], low95 = s$lower[i], high95 = s$upper[i]), s$std.err[i])
    answer("survival", key, c(at_risk = s$n.risk[i]))
  }
}
curves("curves", survfit(Surv(days, died) ~ stage, d), c(180, 365, 730))
curves("late curves", survfit(Surv(start, days, died) ~ arm, d), c(365, 730))
test <- survdiff(Surv(days, died) ~ stage + strata(site), d)
statistic("curves", "log_rank", "stage", value = test$chisq, df = 2, p_value = test$pvalue)

knots <- quantile(d$age, seq(0.05, 0.95, length.out = 4))
basis <- ns(d$age, knots = knots[2:3], Boundary.knots = knots[c(1, 4)])
# With the straight line, any two of the basis functions span the same curves as all three.
d$bend <- basis[, 1:2]
d$drug <- as.numeric(d$arm == "drug")

fit <- lm(score ~ drug * stage + age + bend + log(crp), d)
df <- fit$df.residual
coefficients_of("linear", fit, c(drug = "arm = drug", `log(crp)` = "log(crp)", `drug:stageIII` = "arm = drug:stage = III"), df)
wald("linear", "wald", "arm:stage", fit, "drug:", df)
wald("linear", "wald", "spline(age, 3)", fit, "^age|bend", df)
wald("linear", "nonlinearity", "spline(age, 3)", fit, "bend", df)
both <- c("drug", "drug:stageIII")
coefficient("linear", "arm = drug | stage = III", sum(coef(fit)[both]), sqrt(sum(vcov(fit)[both, both])), df, "within")

heterogeneity <- function(name, fit_to) {
  each <- sapply(split(d, d$site), function(rows) coef(summary(fit_to(rows)))["drug", 1:2])
  meta <- metafor::rma(yi = each[1, ], sei = each[2, ], method = "DL")
  statistic(name, "i2", "arm = drug", value = meta$I2 / 100, p_value = meta$QEp)
  statistic(name, "tau2", "arm = drug", value = meta$tau2)
  new_site <- predict(meta, pi.type = "Riley")
  statistic(name, "prediction_interval", "arm = drug", low95 = new_site$pi.lb, high95 = new_site$pi.ub)
}
# Each row's part in the doubly robust mean, without the drug and with it.
influences <- function(fit, chance) {
  expected <- sapply(0:1, function(given) predict(fit, transform(d, drug = given), type = "response"))
  expected + cbind((1 - d$drug) / (1 - chance), d$drug / chance) * (model.response(model.frame(fit)) - expected)
}
error_of <- function(x) sqrt(mean((x - mean(x))^2) / n)
left_out <- function(fit_to) unsplit(lapply(1:5, function(site) drop(model.matrix(fit_to(d))[d$site == site, ] %*% coef(fit_to(d[d$site != site, ])))), d$site)
measure <- function(name, kind, fit) with_interval(name, kind, "", tail(coef(fit), 1), sqrt(tail(diag(as.matrix(vcov(fit))), 1)), is_from_a_grid = TRUE)

linear <- function(rows) lm(score ~ drug + age + log(crp), rows)
heterogeneity("mean", linear)
gap <- influences(linear(d), fitted(glm(drug ~ age + log(crp), binomial, d))) %*% c(-1, 1)
with_interval("mean", "mean_difference", "arm = drug", mean(gap), error_of(gap))
d$left_out <- left_out(linear)
measure("mean", "calibration_slope", lm(score ~ left_out, d))
measure("mean", "concordance", concordance(score ~ left_out + strata(site), d))

logistic <- function(rows) glm(died ~ drug + stage + I(age / 10) + log(crp), binomial, rows, control = list(epsilon = 1e-14))
coefficients_of("logistic", logistic(d), c(drug = "arm = drug", `I(age/10)` = "age / 10"))
answer("regressions", c("logistic", "pooled", "arm = drug"), c(events = sum(d$died)))
wald("logistic", "wald", "stage", logistic(d), "stage")
heterogeneity("logistic", logistic)
parts <- influences(logistic(d), fitted(glm(drug ~ stage + age + log(crp), binomial, d)))
risks <- colMeans(parts)
with_interval("logistic", "risk_difference", "arm = drug", diff(risks), error_of(parts %*% c(-1, 1)))
with_interval("logistic", "risk_ratio", "arm = drug", diff(log(risks)), error_of(parts %*% (c(-1, 1) / risks)), exp)
d$left_out <- left_out(logistic)
measure("logistic", "calibration_slope", glm(died ~ left_out, binomial, d))
measure("logistic", "auc", concordance(died ~ left_out, d))

fit <- coxph(Surv(start, days, died) ~ arm + stage + age + bend + strata(site), d)
coefficients_of("cox", fit, c(armplacebo = "arm = placebo", stageIII = "stage = III"))
wald("cox", "wald", "stage", fit, "stage")
wald("cox", "nonlinearity", "spline(age, 3)", fit, "bend")
tests <- cox.zph(fit)$table
# The time scale comes from a grid. A chi-squared of x has a standard error of about twice its root.
for (term in list(c("arm", "arm"), c("stage", "stage"), c("GLOBAL", "(all terms)"))) {
  chi <- tests[term[1], "chisq"]
  statistic("cox", "proportional_hazards", term[2], value = chi, error = 2 * sqrt(chi))
  statistic("cox", "proportional_hazards", term[2], df = tests[term[1], "df"])
}

d$left_out <- left_out(function(rows) coxph(Surv(days, died) ~ age + log(crp) + strata(site), rows, x = TRUE))
measure("prognosis", "calibration_slope", coxph(Surv(days, died) ~ left_out + strata(site), d))
measure("prognosis", "concordance", concordance(Surv(days, died) ~ left_out + strata(site), d, reverse = TRUE))

# Centring makes polr's numerical Hessian precise enough.
fit <- MASS::polr(factor(grade) ~ arm + stage + I((age - 65) / 10), d, Hess = TRUE, control = list(reltol = 1e-14))
coefficients_of("ordinal", fit, c(armplacebo = "arm = placebo", stageIII = "stage = III"))
wald("ordinal", "wald", "stage", fit, "stage")

write.csv(answers, "answers.csv", row.names = FALSE)
