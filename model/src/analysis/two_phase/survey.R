# Prints the figures that tests.rs expects: Rscript survey.R
library(survey)
library(survival)
row <- 1:900
noise <- function(k) (row * k) %% 1009 / 1009
rows <- data.frame(x = 4 * noise(211) - 2, z = noise(389))
rows$y <- as.numeric(noise(577) < plogis(rows$x - rows$z))
rows$time <- (1 + (row * 733) %% 1009) / 100
rows$read <- rows$x + 2 * noise(97) - 1
rows$chance <- 0.2 + 0.5 * rows$y
rows$validated <- noise(853) < rows$chance
rows$first <- rows$read * (rows$y - plogis(rows$read - rows$z))
rows$second <- rows$y - plogis(rows$read - rows$z)
design <- twophase(list(~1, ~1), probs = list(NULL, ~chance), subset = ~validated, data = rows, method = "simple")
raked <- calibrate(design, ~ first + second, phase = 2, calfun = "raking")
fits <- list(
  svyglm(y ~ x + z, raked, family = quasibinomial),
  svyglm(time ~ x + z, raked),
  svycoxph(Surv(time, y) ~ x + z, raked)
)
for (fit in fits) print(c(coef(fit)[["x"]], SE(fit)[["x"]]), digits = 8)
