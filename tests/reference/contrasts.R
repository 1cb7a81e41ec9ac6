# Contrasts and subgroups by lm, and by clubSandwich's CR2 with Satterthwaite's and Hotelling's tests.
library(clubSandwich)
paths <- commandArgs(TRUE)
options(contrasts = c("contr.sum", "contr.poly"))
read <- function(name) read.csv(file.path(paths[1], name))

# weights has a row for each degree of freedom, and a column for each coefficient that it names.
test <- function(case, contrast, model, table, weights) {
  all <- matrix(0, nrow(weights), length(coef(model)), dimnames = list(NULL, names(coef(model))))
  all[, colnames(weights)] <- weights
  estimate <- drop(all %*% coef(model))
  one <- nrow(all) == 1
  ordinary <- all %*% vcov(model) %*% t(all)
  cr2 <- vcovCR(model, table$subject, "CR2")
  robust <- Wald_test(model, all, cr2, test = "HTZ")
  f <- drop(estimate %*% solve(ordinary, estimate)) / nrow(all)
  half <- if (one) c(qt(0.975, df.residual(model)) * sqrt(ordinary),
                     qt(0.975, robust$df_denom) * sqrt(all %*% as.matrix(cr2) %*% t(all))) else NA
  estimate <- if (one) estimate else NA
  data.frame(case, contrast, robust = c("False", "True"), estimate, lower = estimate - half, upper = estimate + half,
             p_value = c(pf(f, nrow(all), df.residual(model), lower.tail = FALSE), robust$p_val))
}
rows <- function(names, weights = diag(length(names))) matrix(weights, ncol = length(names), dimnames = list(NULL, names))

table <- transform(read("factorial.csv"), subject = factor(subject), period = factor(period),
                   dose = factor(dose), diet = factor(diet))
factors <- lm(y ~ subject + period + dose * diet, table)
arms <- lm(y ~ subject + period + treatment, table, contrasts = list(treatment = "contr.treatment"))
sites <- transform(read("sites.csv"), subject = factor(subject), period = factor(period))
for (site in 0:2) sites[[paste0("site", site)]] <- sites$treatment * (sites$site == site)
by_site <- lm(y ~ subject + period + site0 + site1 + site2, sites)

write.csv(rbind(
  test("factors", "dose", factors, table, rows(c("dose1", "dose2"))),
  test("factors", "diet", factors, table, rows("diet1", -2)),
  test("factors", "dose:diet", factors, table, rows(c("dose1:diet1", "dose2:diet1"))),
  test("arms", "F - C", arms, table, rows(c("treatmentF", "treatmentC"), c(1, -1))),
  test("arms", "(B + D) / 2 - A", arms, table, rows(c("treatmentB", "treatmentD"), c(0.5, 0.5))),
  do.call(rbind, lapply(0:2, function(site) test("sites", site, by_site, sites, rows(paste0("site", site))))),
  test("sites", "interaction", by_site, sites, rows(paste0("site", 0:2), c(-1, -1, 1, 0, 0, 1)))
), paths[2], row.names = FALSE)
