# Times one mixed model: Rscript peers.R nlme|lme4 table.csv
arguments <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(arguments[1], character.only = TRUE))
data <- read.csv(arguments[2])

splines <- function() {
  data$everyone <- factor(1)
  data$course <- pmax(outer(data$day, quantile(data$day, seq_len(5) / 6), "-"), 0)
  data$treated <- data$course * data$treatment
  data$carried <- data$course * data$carryover
  blocks <- list(pdIdent(~ course - 1), pdIdent(~ treated - 1), pdIdent(~ carried - 1))
  random <- list(everyone = pdBlocked(blocks), subject = ~1)
  lme(value ~ day * (treatment + carryover), data, random, control = lmeControl(returnObject = TRUE))
}
own_effects <- function() {
  means <- aggregate(value ~ subject + period + treatment, data, mean)
  model <- value ~ factor(period) + treatment + (1 | subject) + (0 + treatment | subject)
  ranef(suppressMessages(lmer(model, means)))
}
cat(system.time(if (arguments[1] == "nlme") splines() else own_effects())[["elapsed"]], "\n")
