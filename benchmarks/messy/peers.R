# Analyse every study with survey, estimatr or clubSandwich, from its raw data alone.
#
#     Rscript peers.R studies.json answers.json
#
# Each study names a CSV file of its sampled rows, and says how they were sampled and assigned.
# peers.py writes that description, and leaves out the studies whose estimator R does not have.

suppressPackageStartupMessages({
  library(survey)
  library(estimatr)
  library(clubSandwich)
})
options(survey.lonely.psu = "adjust")
EACH_VILLAGE <- 8

# Weights ----------------------------------------------------------------------------------------

# The rows, with their stratum, first-stage unit, inclusion probabilities and weight.
with_sampling <- function(data, study) {
  data$stratum <- if (study$is_stratified) data$region else "all"
  data$psu <- if (study$samples_clusters) data$village else data$id
  data$unit <- if (study$assigns_clusters) data$village else data$id
  if (!study$is_drawn) {
    if (is.null(data$weight)) data$weight <- 1
    return(data)
  }
  drawn <- ave(!duplicated(data$psu), data$stratum, FUN = sum)
  size <- if (study$samples_clusters) data$village_size else data$turnover
  data$p1 <- drawn * (if (study$sampling == "PPS") size else 1) / data$frame_total
  if (study$is_self_weighting) data$p1 <- nrow(data) / study$population_size
  data$p2 <- if (study$has_second_stage) pmin(1, EACH_VILLAGE / data$village_size) else 1
  stopifnot(data$p1 < 1)
  if (study$reweights_strata) data <- reweighted(data)
  data$weight <- 1 / (data$p1 * data$p2)
  data
}

# A weighting-class adjustment. First-stage units with no outcome count as not drawn, and the
# others' probabilities are multiplied by their stratum's weighted response rate.
reweighted <- function(data) {
  responded <- data$psu %in% data$psu[data$counts]
  weight <- (!duplicated(data$psu)) / data$p1
  in_stratum <- function(x) ave(x, data$stratum, FUN = sum)
  data$p1 <- data$p1 * in_stratum(weight * responded) / in_stratum(weight)
  data[responded, ]
}

# Whether each row counts: it has an outcome and an arm, in a block that still has every arm.
counts <- function(data, study) {
  is_seen <- !is.na(data$y) & !is.na(data$arm)
  if (!is.null(data$weight)) is_seen <- is_seen & data$weight > 0
  arms_left <- tapply(data$arm[is_seen], data$block[is_seen], function(x) length(unique(x)))
  is_seen & data$block %in% names(which(arms_left == nlevels(data$arm)))
}

# The units of a row's block over those of its cell, among the units that count.
inverse_assignment_share <- function(data) {
  is_first <- data$counts & !duplicated(paste(data$unit, data$counts))
  in_block <- ave(is_first, data$block, FUN = sum)
  in_cell <- ave(is_first, data$block, data$arm, FUN = sum)
  ifelse(data$counts, in_block / in_cell, 1)
}

# The survey design of all the rows, of which those that count are a domain. A finite-population
# correction applies to a mean, and not to an effect, whose units each show only one outcome.
design_of <- function(data, study, weight = data$weight) {
  data$w <- ifelse(data$counts, weight, 1)
  if (!study$is_drawn || length(study$arms) > 1) {
    svydesign(~psu, strata = ~stratum, weights = ~w, data = data)
  } else if (study$has_second_stage) {
    svydesign(~ psu + id, strata = ~stratum, fpc = ~ p1 + p2, pps = "brewer", data = data)
  } else {
    svydesign(~psu, strata = ~stratum, fpc = ~p1, pps = "brewer", data = data)
  }
}

# Covariates -------------------------------------------------------------------------------------

dummies <- function(data, names) {
  columns <- cbind(
    primary = data$education == "primary",
    secondary = data$education == "secondary",
    income = data$income
  )
  columns[, c("education", "education", "income") %in% names, drop = FALSE]
}

# Each column's weighted mean in the row's group.
group_means <- function(x, weight, group) {
  means <- rowsum(x * weight, group) / as.vector(rowsum(weight, group))
  means[as.character(group), , drop = FALSE]
}

# The rows that count, in their places among all the rows. The others are zero.
padded <- function(x, counts) {
  all <- matrix(0, length(counts), ncol(x), dimnames = list(NULL, colnames(x)))
  all[counts, ] <- x
  all
}

# Linear calibration of the rows that count. It keeps the total weight, or each stratum's.
calibrated_design <- function(data, study) {
  design <- design_of(data, study)
  if (!length(study$calibrated)) return(design)
  rows <- data[data$counts, ]
  unit <- if (study$calibrates_clusters) rows$village else rows$id
  x <- group_means(dummies(rows, study$calibrated), rows$weight, unit)
  classes <- indicators(factor(if (study$calibrates_strata) rows$stratum else rep(1, nrow(x))))
  design$variables$known <- padded(cbind(classes, x), data$counts)
  totals <- c(rows$weight %*% classes, sum(rows$weight) * unlist(study$margins)[colnames(x)])
  calibrate(design, ~ 0 + known, population = unname(totals))
}

# Estimates --------------------------------------------------------------------------------------
# Each gives `means`, by subgroup and by arm within it, their `covariance`, and `leverage`.

indicators <- function(group) outer(as.integer(group), seq_len(nlevels(group)), "==") * 1

# Each column of `x` within each level of `group`.
within_levels <- function(x, group) {
  do.call(cbind, lapply(levels(group), function(level) x * (group == level)))
}

# The largest sum of hat values in any first-stage unit.
largest_leverage <- function(x, weight, psu) {
  max(rowsum(hat(x * sqrt(abs(weight)), intercept = FALSE), psu))
}

# A subgroup's mean is a ratio of totals, as in svyby(), whose covariances fail for PPS in 4.1.
survey_means <- function(data, study) {
  rows <- data[data$counts, ]
  members <- indicators(rows$group)
  totals <- padded(cbind(members * rows$y, members), data$counts)
  groups <- seq_len(ncol(members))
  colnames(totals) <- c(paste0("y", groups), paste0("n", groups))
  ratios <- lapply(sprintf("y%d / n%d", groups, groups), str2lang)
  fit <- svycontrast(svytotal(totals, calibrated_design(data, study)), ratios)
  x <- cbind(members, dummies(rows, study$calibrated))
  leverage <- largest_leverage(x, rows$weight, rows$psu)
  list(means = coef(fit), covariance = vcov(fit), leverage = leverage)
}

# A regression with an intercept for each arm of each subgroup. Covariates are centred on the
# subgroup's mean under the calibrated weights, so that the intercepts are the adjusted means.
arm_means <- function(data, study) {
  rows <- data[data$counts, ]
  target <- calibrated_design(data, study)
  calibrated_weight <- weights(target)[data$counts]
  x <- group_means(dummies(rows, study$adjusted), rows$weight, paste(rows$unit, rows$group))
  x <- x - group_means(x, calibrated_weight, rows$group)
  slopes_in <- function(arm) {
    within_levels(x, if (study$shares_slopes) rows$group else interaction(arm, rows$group))
  }
  varies <- colSums(abs(slopes_in(rows$arm))) > 1e-8 # A subgroup's own column does not.
  cells <- indicators(interaction(rows$arm, rows$group))
  regressors <- cbind(cells, slopes_in(rows$arm)[, varies, drop = FALSE])
  if (qr(regressors)$rank < ncol(regressors)) return(NULL)

  weight <- data$weight * (if (study$has_blocks) inverse_assignment_share(data) else 1)
  fit <- regression(data, regressors, weight, study)
  own <- seq_len(ncol(cells))
  covariance <- fit$covariance[own, own]
  if (!is.null(study$sampling) && any(varies)) {
    # After a survey, the covariates' means are estimates too, and add their own variance.
    fitted <- sapply(levels(rows$arm), function(arm) {
      slopes_in(replace(rows$arm, TRUE, arm))[, varies, drop = FALSE] %*% fit$coefficients[-own]
    })
    size <- ave(calibrated_weight, rows$group, FUN = sum)
    parts <- padded(within_levels(fitted / size, rows$group), data$counts)
    covariance <- covariance + vcov(svytotal(parts, target))
  }
  leverage <- largest_leverage(regressors, weight[data$counts], rows$psu)
  list(means = fit$coefficients[own], covariance = covariance, leverage = leverage)
}

regression <- function(data, regressors, weight, study) {
  rows <- data[data$counts, ]
  if (!is.null(study$sampling)) {
    design <- subset(design_of(data, study, weight), counts)
    design$variables$regressors <- regressors
    fit <- svyglm(y ~ 0 + regressors, design)
    covariance <- vcov(fit)
  } else if (study$assigns_clusters) {
    fit <- lm(rows$y ~ 0 + regressors, weights = weight[data$counts])
    covariance <- as.matrix(vcovCR(fit, cluster = rows$unit, type = "CR2"))
  } else {
    fit <- lm_robust(rows$y ~ 0 + regressors, weights = weight[data$counts], se_type = "HC2")
    covariance <- vcov(fit)
  }
  list(coefficients = coef(fit), covariance = covariance)
}

# Without a survey or subgroups: a mean for each arm of each block, and blocks weighed by size.
blocked_means <- function(data, study) {
  rows <- data[data$counts, ]
  block <- factor(rows$block)
  cells <- indicators(interaction(rows$arm, block))
  if (min(colSums(cells)) < 2) return(NULL)
  x <- scale(dummies(rows, study$adjusted), scale = FALSE)
  fit <- lm_robust(rows$y ~ 0 + cbind(cells, x), se_type = "HC2")
  average <- kronecker(t(as.vector(table(block)) / nrow(rows)), diag(nlevels(rows$arm)))
  average <- cbind(average, matrix(0, nrow(average), ncol(x)))
  list(means = average %*% coef(fit), covariance = average %*% vcov(fit) %*% t(average))
}

# estimatr's own functions for two arms give the effect, which stands here as the treated mean.
as_means <- function(fit) {
  term <- match("treated", fit$term)
  list(means = c(0, fit$coefficients[term]), covariance = diag(c(0, fit$std.error[term]^2)))
}

two_arms <- function(data) transform(data[data$counts, ], treated = 1 * (arm == "1"))

ESTIMATORS <- list(
  domain_means = survey_means,
  regression = arm_means,
  blocked_regression = blocked_means,
  difference_in_means = function(data, study) {
    rows <- two_arms(data)
    if (!study$has_blocks) return(as_means(difference_in_means(y ~ treated, rows)))
    sizes <- table(rows$block, rows$treated)
    if (min(sizes) < 2 && max(sizes) > 1) return(NULL) # It takes pairs or larger cells, not both.
    as_means(difference_in_means(y ~ treated, rows, blocks = block))
  },
  lm_lin = function(data, study) {
    as_means(lm_lin(y ~ treated, reformulate(unlist(study$adjusted)), two_arms(data)))
  }
)

# Effects ----------------------------------------------------------------------------------------

# A row for each level less the one that `from` gives, named like "sms - control".
differences <- function(levels, to, from) {
  identity <- diag(length(levels))
  rows <- identity[to, , drop = FALSE] - identity[from, , drop = FALSE]
  `rownames<-`(rows, sprintf("%s - %s", levels[to], levels[from]))
}

each_level <- function(levels) `rownames<-`(diag(length(levels)), levels)

arm_contrasts <- function(arms, effects) {
  if (length(arms) == 1) return(each_level("mean"))
  if (length(arms) == 2) return(rbind(treated = c(-1, 1)))
  if (length(arms) == 4) {
    letter <- c(-1, -1, 1, 1)
    fee <- c(-1, 1, -1, 1)
    return(rbind(
      "letter[yes]" = letter / 2, "fee[high]" = fee / 2, "letter[yes]:fee[high]" = letter * fee
    ))
  }
  if (is.null(effects)) return(`rownames<-`(differences(arms, 2:3, c(1, 1)), arms[2:3]))
  if (effects == "means") each_level(arms) else differences(arms, c(2, 3, 3), c(1, 1, 2))
}

# Each subgroup with an outcome, and each one's difference from the first, if that has one.
subgroup_contrasts <- function(present, first) {
  later <- if (present[1] == first) seq_along(present)[-1] else integer(0)
  rbind(each_level(present), differences(present, later, rep(1, length(later))))
}

analyse <- function(outcome, data, study) {
  arms <- unlist(study$arms)
  data$y <- data[[outcome]]
  data$arm <- factor(if (length(arms) > 1) data$arm else arms, arms)
  data$block <- if (study$has_blocks) data[[study$blocks]] else "all"
  data$counts <- counts(data, study)
  labels <- if (is.null(study$by)) rep("all", nrow(data)) else data[[study$by]]
  data$group <- factor(labels, sort(unique(labels[data$counts])))

  fit <- ESTIMATORS[[study$estimator]](with_sampling(data, study), study)
  if (is.null(fit)) return(NULL)
  by_group <- subgroup_contrasts(levels(data$group), min(labels))
  by_arm <- arm_contrasts(arms, study$effects)
  contrasts <- kronecker(by_group, by_arm)
  data.frame(
    outcome = outcome,
    group = if (is.null(study$by)) "" else rep(rownames(by_group), each = nrow(by_arm)),
    effect = rownames(by_arm),
    estimate = as.vector(contrasts %*% fit$means),
    std_error = sqrt(diag(contrasts %*% fit$covariance %*% t(contrasts))),
    leverage = if (is.null(fit$leverage)) 0 else fit$leverage
  )
}

# A study has no rows if its regression cannot be fitted. Any other failure stops the script.
answer <- function(study) {
  data <- read.csv(study$file, na.strings = "")
  tables <- lapply(study$outcomes, analyse, data = data, study = study)
  if (any(sapply(tables, is.null))) list() else do.call(rbind, tables)
}

files <- commandArgs(trailingOnly = TRUE)
answers <- lapply(jsonlite::read_json(files[1]), function(study) {
  tryCatch(answer(study), error = function(error) stop(study$name, ": ", conditionMessage(error)))
})
jsonlite::write_json(answers, files[2], digits = I(17), na = "null")
