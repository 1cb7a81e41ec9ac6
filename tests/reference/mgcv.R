# The paper's model (1) by mgcv::gam, in two ways; the treatment surface at every fourth position.
suppressMessages(library(mgcv))
paths <- commandArgs(TRUE)
curves <- as.matrix(read.table(file.path(paths[1], "curves.txt")))
design <- read.csv(file.path(paths[1], "design.csv"))
positions <- seq(0, 1, length = ncol(curves))
days <- sort(unique(design$day))
long <- data.frame(design[rep(seq_len(nrow(curves)), ncol(curves)), ],
                   s = rep(positions, each = nrow(curves)), y = c(curves))
shown <- expand.grid(s = positions[seq(1, 40, 4)], day = days)

# 1. As the paper does, with te().
published <- gam(y ~ te(s, day, k = c(20, 5), bs = "ps") + te(s, day, by = treatment, k = c(20, 5), bs = "ps") +
                   te(s, day, by = carryover, k = c(20, 5), bs = "ps"), data = long, method = "REML")
at <- function(treatment) predict(published, cbind(shown, treatment = treatment, carryover = 0))

# 2. With the package's penalties: each margin's differences times the other's Gram matrix.
bsplines <- function(x, k) splines::splineDesign((-3:k) / (k - 3), x, outer.ok = TRUE)
tensor <- function(d) tensor.prod.model.matrix(list(bsplines(d$s, 20), bsplines(d$day, 5)))
differences <- function(k) crossprod(diff(diag(k), differences = 2))
penalties <- list(differences(20) %x% crossprod(bsplines(days, 5)),
                  crossprod(bsplines(positions, 20)) %x% differences(5))
M <- tensor(long); A <- M * long$treatment; C <- M * long$carryover
same <- gam(long$y ~ M + A + C - 1, paraPen = list(M = penalties, A = penalties, C = penalties), method = "REML")

write.csv(data.frame(te = signif(at(1) - at(0), 7), same_penalty = signif(tensor(shown) %*% coef(same)[101:200], 7)),
          paths[2], row.names = FALSE)
