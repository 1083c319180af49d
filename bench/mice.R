# R's mice on the pooled tables of `simulator coverage --write DIR`, with its default methods and the site as a column.
#   Rscript bench/mice.R DIR
suppressMessages({
  library(mice)
  library(survival)
})

DRAWS <- 20
both <- c(dose = 0.5, exposed1 = 0.8)
# For each kind of study, each regression and the true coefficients of the terms that are judged.
studies <- list(
  corrected = list(
    list(quote(lm(pressure ~ dose + exposed + age + bmi + smoker)), both),
    list(quote(glm(event ~ dose + exposed + age + bmi + smoker, binomial)), both)
  ),
  cox = list(list(quote(coxph(Surv(days, died) ~ dose + age + strata(site))), c(dose = 0.6))),
  interaction = list(list(quote(lm(stay ~ dose * marker)), c("dose:marker" = 0.5))),
  rare = list(list(quote(glm(died ~ marker, binomial)), c(marker = 0.9))),
  "drop-out" = list(list(quote(lm(score3 ~ drug)), c("(Intercept)" = 6, drug = -6))),
  confounded = list(list(quote(lm(stay ~ dose + site)), c(dose = 0.5)))
)

judge <- function(file, regressions) {
  rows <- read.csv(file)
  labelled <- intersect(names(rows), c("site", "exposed", "smoker"))
  rows[labelled] <- lapply(rows[labelled], factor)
  # As White and Royston (2009) advise.
  if ("days" %in% names(rows)) rows$hazard <- nelsonaalen(rows, days, died)
  # One column with gaps needs no second iteration.
  iterations <- if (sum(colSums(is.na(rows)) > 0) > 1) 5 else 1
  tables <- complete(mice(rows, m = DRAWS, maxit = iterations, printFlag = FALSE, seed = 1), "all")
  do.call(rbind, lapply(regressions, function(own) {
    found <- summary(pool(lapply(tables, function(table) eval(own[[1]], table))), conf.int = TRUE)
    truth <- own[[2]]
    found <- found[match(names(truth), found$term), ]
    data.frame(
      coefficient = paste(deparse(own[[1]][[2]][[2]]), "on", names(truth)),
      bias = found$estimate / truth - 1,
      coverage = found$`2.5 %` <= truth & truth <= found$`97.5 %`,
      width = found$`97.5 %` - found$`2.5 %`
    )
  }))
}

for (kind in names(studies)) {
  files <- Sys.glob(file.path(commandArgs(TRUE)[1], paste0(kind, ".*.csv")))
  if (length(files) == 0) next
  means <- aggregate(. ~ coefficient, do.call(rbind, lapply(files, judge, studies[[kind]])), mean)
  cat(with(means, sprintf("%s: %s  %+.1f%%  %.1f%%  %.3f\n", kind, coefficient, 100 * bias, 100 * coverage, width)), sep = "")
}
