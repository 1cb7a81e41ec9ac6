# The ordinary crossover model on the public trials, read from their files with no help from the package.
paths <- commandArgs(TRUE)
read <- function(name) read.csv(file.path(Sys.getenv("PROLIFIC_DATA"), name))
trapezoids <- function(x, y) sum(diff(x) * (head(y, -1) + tail(y, -1)) / 2)

# A row for each subject and period, from columns subject, period, arm, time and value.
cells <- function(long, summary, window, baseline = NULL) {
  parts <- split(long, list(long$subject, long$period), drop = TRUE)
  table <- do.call(rbind, lapply(parts, function(part) {
    part <- part[order(part$time), ]
    inside <- part[part$time >= window[1] & part$time <= window[2], ]
    data.frame(part[1, c("subject", "period", "arm")], y = summary(inside$time, inside$value),
               baseline = if (is.null(baseline)) 0 else mean(part$value[part$time <= baseline]))
  }))
  transform(table, mean_baseline = ave(baseline, subject))
}
fit <- function(case, table, control, level = 0.95, back = identity) {
  table$arm <- relevel(factor(table$arm), control)
  model <- lm(y ~ factor(subject) + factor(period) + baseline + mean_baseline + arm, table)
  arms <- paste0("arm", levels(table$arm)[-1])
  bounds <- back(confint(model, arms, level))
  data.frame(case, arm = levels(table$arm)[-1], estimate = back(coef(model)[arms]), lower = bounds[, 1],
             upper = bounds[, 2], model_p_value = coef(summary(model))[arms, 4],
             overall = anova(model)["arm", "Pr(>F)"])
}
average <- function(x, y) mean(y)
time_weighted <- function(x, y) trapezoids(x, y) / diff(range(x))
peak <- function(x, y) max(y)

arterial <- with(read("trials/arterial.csv.gz"),
                 data.frame(subject = Subject, period = Period, arm = Treatment, time = Time, value = Pressure))
dogs <- with(subset(read("trials/dog_telemetry.csv.gz"), test == "QTCSAG" & !is.na(value)),
             data.frame(subject, period, arm = dose, time = hour, value))
qt <- aggregate(value ~ subject + period + arm + time, FUN = mean, data = with(read("qt_crossover.csv.gz"),
  data.frame(subject = RANDID, period = VISIT, arm = EXTRT, time = TPT, value = QT / (RR / 1000)^(1 / 3))))
doses <- with(subset(read("trials/mavoglurant.csv.gz"), DV > 0 & DOSE != 37.5),
              data.frame(subject = ID, period = OCC, arm = DOSE, time = TIME, value = DV / DOSE))
doses <- aggregate(value ~ subject + period + arm + time, doses, mean)  # a time that is listed twice
# Each subject's periods are cut to the span that all of them cover.
doses <- do.call(rbind, lapply(split(doses, doses$subject), function(own) {
  first <- max(tapply(own$time, own$period, min)); last <- min(tapply(own$time, own$period, max))
  do.call(rbind, lapply(split(own, own$period), function(part) {
    time <- sort(unique(c(first, last, part$time[part$time > first & part$time < last])))
    data.frame(part[1, c("subject", "period", "arm")], time, value = approx(part$time, part$value, time)$y,
               row.names = NULL)
  }))
}))

write.csv(rbind(
  fit("arterial mean", cells(arterial, time_weighted, c(-Inf, Inf)), "A"),
  fit("arterial area, baseline", cells(arterial, trapezoids, c(15, 120), -15), "A"),
  fit("dogs mean", cells(dogs, average, c(1, Inf)), "0"),
  fit("dogs log peak, baseline", transform(cells(dogs, peak, c(1, 12), 0), y = log(y)), "0", back = exp),
  fit("qt peak, baseline", cells(qt, peak, c(0, 24), -0.5), "Placebo", 0.9),
  fit("qt area", cells(qt, trapezoids, c(0, 12)), "Placebo"),
  fit("mavoglurant", transform(cells(doses, trapezoids, c(0, Inf)), y = log(y)), "25", 0.9, exp)
), paths[2], row.names = FALSE)
