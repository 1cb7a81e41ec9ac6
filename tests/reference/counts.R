# Counts and 0/1 curves with gaps, by mgcv::gam on a row for each value, and then by glm.
suppressMessages(library(mgcv))
paths <- commandArgs(TRUE)
design <- read.csv(file.path(paths[1], "count_design.csv"))
days <- sort(unique(design$day))
bsplines <- function(x, k) splines::splineDesign((-3:k) / (k - 3), x, outer.ok = TRUE)
differences <- function(k) crossprod(diff(diag(k), differences = 2))
tensor <- function(d) tensor.prod.model.matrix(list(bsplines(d$s, 10), bsplines(d$day, 5)))

found <- list()
for (family in c("poisson", "binomial")) {
  curves <- as.matrix(read.table(file.path(paths[1], paste0(family, ".txt")), na.strings = "nan"))
  positions <- seq(0, 1, length = ncol(curves))
  long <- na.omit(data.frame(design[rep(seq_len(nrow(curves)), ncol(curves)), ],
                             s = rep(positions, each = nrow(curves)), y = c(curves)))
  long$subject <- factor(long$subject)
  shown <- expand.grid(s = positions[seq(1, 40, 4)], day = days)

  # 1. With the package's penalties and dispersion, and neither subjects nor periods.
  penalties <- list(differences(10) %x% crossprod(bsplines(days, 5)),
                    crossprod(bsplines(positions, 10)) %x% differences(5))
  M <- tensor(long); A <- M * long$treatment
  fit <- function(family, scale) gam(long$y ~ M + A - 1, paraPen = list(M = penalties, A = penalties),
                                     family = family, method = "REML", scale = scale)
  first <- fit(family, 1)
  squares <- sum((long$y - fitted(first))^2) / sum(first$family$variance(fitted(first)))
  same <- fit(paste0("quasi", family), squares / (1 - sum(first$edf) / nrow(long)))
  found[[paste0(family, "_same_penalty")]] <- c(tensor(shown) %*% coef(same)[51:100])

  # 2. As one would write it, with a level for each subject and period.
  usual <- gam(y ~ te(s, day, k = c(10, 5), bs = "ps") + te(s, day, by = treatment, k = c(10, 5), bs = "ps") +
                 factor(period) + s(subject, bs = "re"), data = long, family = family, method = "REML")
  at <- function(treatment) predict(usual, cbind(shown, treatment, period = 0, subject = long$subject[1]))
  found[[paste0(family, "_te")]] <- at(1) - at(0)

  # 3. One ratio for the whole curve, with that fit's control curves as an offset.
  control <- predict(usual, transform(long, treatment = 0))
  one <- glm(y ~ subject + factor(period) + factor(day) + treatment, family, long, offset = control)
  found[[paste0(family, "_glm")]] <- coef(one)[["treatment"]]
}
write.csv(signif(data.frame(found), 7), paths[2], row.names = FALSE)
