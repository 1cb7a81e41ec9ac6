# Ratios by glm, with the sandwich formula under a working variance of the family's to the power 1.5.
paths <- commandArgs(TRUE)
days <- transform(read.csv(file.path(paths[1], "small_counts.csv")), size = 20)
table <- aggregate(cbind(total, active, size) ~ subject + period + treatment, days, sum)

fit <- function(name, family, events) {
  table$y <- events / table$size
  model <- glm(y ~ factor(subject) + factor(period) + treatment, family, table, weights = size,
               control = list(epsilon = 1e-14))
  x <- model.matrix(model)
  variance <- family$variance(fitted(model))
  precision <- table$size * sqrt(variance)
  dispersion <- summary(lm(residuals(model, "working") ~ x - 1, weights = precision))$sigma^2
  map <- solve(t(x) %*% (table$size * variance * x), t(table$size * variance * x))
  arms <- c("treatmentB", "treatmentC")
  covariance <- (dispersion * map %*% (t(map) / precision))[arms, arms]
  b <- coef(model)[arms]
  half <- qt(0.975, df.residual(model)) * sqrt(diag(covariance))
  data.frame(case = name, arm = c("B", "C"), estimate = exp(b), lower = exp(b - half), upper = exp(b + half),
             overall = pf(drop(b %*% solve(covariance, b)) / 2, 2, df.residual(model), lower.tail = FALSE))
}
write.csv(rbind(fit("poisson", quasipoisson(), table$total), fit("binomial", quasibinomial(), table$active)),
          paths[2], row.names = FALSE)
