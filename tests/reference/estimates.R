# The leading estimates of four public trials, read from their files with no help from the package.
paths <- commandArgs(TRUE)
path <- function(name) file.path(Sys.getenv("PROLIFIC_DATA"), "trials", name)
time_weighted <- function(part) with(part[order(part$time), ],
  data.frame(part[1, ], y = sum(diff(time) * (head(value, -1) + tail(value, -1)) / 2) / diff(range(time))))
by_trapezoids <- function(long) do.call(rbind, lapply(split(long, list(long$subject, long$period)), time_weighted))

fit <- function(case, table, control, formula = y ~ factor(subject) + factor(period) + arm, kind = "ordinary") {
  table$arm <- relevel(factor(table$arm), control)
  model <- lm(formula, table)
  arms <- paste0("arm", levels(table$arm)[-1])
  bounds <- confint(model, arms)
  data.frame(case, model = kind, arm = levels(table$arm)[-1], estimate = coef(model)[arms], lower = bounds[, 1],
             upper = bounds[, 2], p_value = coef(summary(model))[arms, 4], df = df.residual(model),
             overall = drop1(model, test = "F")["arm", "Pr(>F)"])
}

hens <- with(get(load(path("led.rda"))), data.frame(subject = repart, period = as.integer(period), arm = corled, y = ovos))
acne <- with(read.csv(path("acne.csv.gz")), data.frame(subject, arm = treatment, y = value))
arterial <- by_trapezoids(with(read.csv(path("arterial.csv.gz")),
  data.frame(subject = Subject, period = Period, arm = Treatment, time = Time, value = Pressure)))
potassium <- by_trapezoids(with(get(load(path("potassiumRepeatedL.rda"))),
  data.frame(subject = id, period, arm = treatment, time = as.numeric(as.character(time)), value = aldo)))
before <- with(arterial, arm[match(paste(subject, period - 1), paste(subject, period))])
arterial <- transform(arterial, after_b = before %in% "B", after_c = before %in% "C")

write.csv(rbind(
  fit("hens", aggregate(y ~ subject + period + arm, hens, mean), "brn"),
  fit("acne", aggregate(y ~ subject + arm, acne, mean), "control", y ~ factor(subject) + arm),
  fit("arterial", arterial, "A"),
  fit("arterial", arterial, "A", y ~ factor(subject) + factor(period) + after_b + after_c + arm, "with carryover"),
  fit("potassium", potassium, "B")
), paths[2], row.names = FALSE)
