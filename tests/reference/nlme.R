# REML by nlme::lme on whitened data: 6 fixed columns, three blocks of 8 random ones, the response.
library(nlme)
paths <- commandArgs(TRUE)
one_fit <- function(covariance) {
  whitened <- as.matrix(read.table(file.path(paths[1], paste0(covariance, ".txt"))))
  data <- data.frame(y = whitened[, 31], everyone = factor(1))
  data$X <- whitened[, 1:6]
  data$Zmean <- whitened[, 7:14]
  data$Ztreatment <- whitened[, 15:22]
  data$Zcarryover <- whitened[, 23:30]
  blocks <- pdBlocked(list(pdIdent(~ Zmean - 1), pdIdent(~ Ztreatment - 1), pdIdent(~ Zcarryover - 1)))
  by <- function(optimiser, em_steps) {
    lme(y ~ X - 1, data, random = list(everyone = blocks), method = "REML",
        control = lmeControl(opt = optimiser, niterEM = em_steps, msMaxIter = 500, msTol = 1e-14))
  }
  # lme can stop at a far lower peak, with a ratio of zero: keep the best of its searches.
  fits <- Map(by, c("nlminb", "nlminb", "optim"), c(0, 2000, 0))
  print(sapply(fits, logLik))
  fit <- fits[[which.max(sapply(fits, logLik))]]
  ratios <- diag(as.matrix(fit$modelStruct$reStruct)$everyone)[c(1, 9, 17)]
  unname(c(ratios, fixef(fit), fit$sigma^2 * (nrow(data) - 6)))
}
values <- sapply(c("independent", "smooth", "nested"), one_fit)
rownames(values) <- c(paste0("ratio", 1:3), paste0("fixed", 1:6), "rss")
write.csv(signif(values, 8), paths[2])
