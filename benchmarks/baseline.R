# Times the paper's recipe at its fastest in R: Rscript baseline.R trial.csv
# Covariance smoothing, whitening and the null are left out, which flatters R.
suppressPackageStartupMessages({
  library(mgcv)
  library(nlme)
})
table <- read.csv(commandArgs(trailingOnly = TRUE)[1])
design <- table[c("day", "treatment", "carryover")]
curves <- as.matrix(table[startsWith(names(table), "X")])
points <- merge(design, data.frame(s = seq(0, 1, length.out = ncol(curves))))
points$y <- as.vector(curves)

recipe <- function() {
  splines <- c(20, 5)
  surfaces <- bam(
    y ~ te(s, day, bs = "ps", k = splines) + te(s, day, bs = "ps", k = splines, by = treatment) +
      te(s, day, bs = "ps", k = splines, by = carryover),
    data = points, discrete = TRUE
  )
  directions <- eigen(cov(matrix(residuals(surfaces), nrow(curves))), symmetric = TRUE)$vectors
  hinges <- pmax(outer(design$day, quantile(design$day, seq_len(40) / 41), "-"), 0)
  data <- cbind(design, everyone = factor(1))
  data$mean_spline <- hinges
  data$treatment_spline <- hinges * data$treatment
  data$carryover_spline <- hinges * data$carryover
  blocks <- list(pdIdent(~ mean_spline - 1), pdIdent(~ treatment_spline - 1), pdIdent(~ carryover_spline - 1))
  lenient <- lmeControl(returnObject = TRUE)
  for (direction in 1:2) {
    data$projection <- drop(curves %*% directions[, direction])
    lme(projection ~ day * (treatment + carryover), data, list(everyone = pdBlocked(blocks)), control = lenient)
    lme(projection ~ day * treatment, data, list(everyone = pdBlocked(blocks[1:2])), control = lenient)
  }
}
cat(system.time(recipe())[["elapsed"]], "\n")
