# Usage: Rscript peers.R TASK REPEATS FOLDER
#
# Times one task of another program and prints JSON: the median seconds, after one run to warm up,
# or with no repeats the seconds of that one run,
# and the whole restricted log likelihood, estimates under remlbench's labels, or log|A|.
# A task returns `work`, the function that is timed, and `answer`, which reads its result.
# Settings are each program's defaults, unless a comment says why not.

arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) read.csv(file.path(arguments[3], name))

# gremlin leaves the constant out of its log likelihood.
gremlin_answer <- function(fit) {
  list(loglik = fit$itMat[nrow(fit$itMat), "loglik"] - fit$grMod$nminffx * log(2 * pi) / 2)
}
usual_answer <- function(fit) list(loglik = as.numeric(logLik(fit)))

holstein_inverse <- function() nadiv::makeAinv(read("holstein_pedigree.csv")[c("id", "dam", "sire")])

holstein_equations <- function(inverse = holstein_inverse()$Ainv) {
  records <- read("holstein_records.csv")
  records$animal <- factor(records$id, levels = rownames(inverse))
  records$cow <- factor(records$id)
  records$herd <- factor(records$herd)
  records$lact <- factor(records$lact)
  gremlinSetup(milk ~ lact + log(dim), random = ~ animal + cow + herd,
               ginverse = list(animal = inverse), data = records, v = 0)
}

# Several traits in lme4: one row an observation, and an effect of the animal in place of the
# residual covariances. Its optimiser needs traits of like size, so they are standardised and the
# log likelihood is carried back. Its check by finite differences is turned off, in its favour.
lme4_traits <- function(y, sire) {
  scales <- apply(y, 2, sd)
  long <- data.frame(y = c(sweep(y, 2, scales, "/")), trait = factor(c(col(y))),
                     animal = factor(c(row(y))), sire = factor(sire))
  control <- lme4::lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
  fit <- lme4::lmer(y ~ 0 + trait + (0 + trait | sire) + (0 + trait | animal), long,
                    control = control)
  list(loglik = as.numeric(logLik(fit)) - (nrow(y) - 1) * sum(log(scales)))
}

# Half-sib records like `example`, from the covariances in genetic.csv and residual.csv.
simulator <- function(example) {
  sire <- as.integer(factor(example$sire))
  genetic <- as.matrix(read("genetic.csv"))
  between <- chol(genetic / 4)
  within <- chol(3 * genetic / 4 + as.matrix(read("residual.csv")))
  normal <- function(n, factor) matrix(rnorm(n * ncol(factor)), n) %*% factor
  function() normal(max(sire), between)[sire, , drop = FALSE] + normal(length(sire), within)
}

# `fit` takes a matrix of responses. It is timed on new draws and checked on remlbench's records.
simulation <- function(example, fit, answer) {
  draw <- simulator(example)
  responses <- as.matrix(example[startsWith(names(example), "y")])
  list(work = function() fit(draw()), answer = function(last) answer(fit(responses)))
}

# The package is loaded beforehand, since there is no run to warm up.
insteval <- function(fit) {
  force(fit)
  work <- function() fit(y ~ factor(service) * factor(dept) + (1 | s) + (1 | d), read("insteval.csv"))
  list(work = work, answer = usual_answer)
}

tasks <- list(
  holstein = function() {
    library(gremlin)
    list(work = function() remlIt(holstein_equations()), answer = gremlin_answer)
  },

  holstein_inverse = function() {
    list(work = holstein_inverse, answer = function(made) list(logdet = as.numeric(made$logDet)))
  },

  holstein_fit = function() {
    library(gremlin)
    inverse <- holstein_inverse()$Ainv
    list(work = function() remlIt(holstein_equations(inverse)), answer = gremlin_answer)
  },

  holstein_iterations = function() {
    library(gremlin)
    equations <- holstein_equations()
    list(work = function() remlIt(equations), answer = gremlin_answer)
  },

  gryphon = function() {
    library(sommer)
    records <- read("records.csv")
    pedigree <- nadiv::prepPed(read("pedigree.csv"))
    records$animal <- factor(records$animal)
    records$sex <- factor(records$sex)
    # Forming A is not counted against sommer.
    A <<- as.matrix(nadiv::makeA(pedigree))[levels(records$animal), levels(records$animal)]
    work <- function() {
      mmer(cbind(bwt, tarsus) ~ sex, random = ~ vsr(animal, Gu = A, Gtc = unsm(2)),
           rcov = ~ vsr(units, Gtc = unsm(2)), data = records, verbose = FALSE, dateWarning = FALSE)
    }
    # sommer's log likelihood is that of rescaled traits, so its estimates are compared instead.
    answer <- function(fit) {
      values <- unlist(lapply(fit$sigma, function(m) m[upper.tri(m, diag = TRUE)]))
      pairs <- c("[bwt,bwt]", "[bwt,tarsus]", "[tarsus,tarsus]")
      names(values) <- paste0(rep(c("genetic", "residual"), each = 3), pairs)
      list(estimates = as.list(values))
    }
    list(work = work, answer = answer)
  },

  half_sibs = function() {
    work <- function() {
      records <- read("half_sibs.csv")
      lme4_traits(as.matrix(records[paste0("t", 1:5)]), records$sire)
    }
    list(work = work, answer = identity)
  },

  cattle = function() {
    work <- function() {
      nlme::gls(weight ~ trt * factor(week), read("cattle_weights.csv"),
                correlation = nlme::corGaus(form = ~ week | animal, nugget = TRUE))
    }
    list(work = work, answer = usual_answer)
  },

  one_trait_lme4 = function() {
    example <- read("example.csv")
    first <- lme4::lmer(y1 ~ (1 | sire), example)
    simulation(example, function(y) lme4::refit(first, c(y)), usual_answer)
  },

  redrawn_lme4 = function() {
    example <- read("example.csv")
    genetic <- read("genetic.csv")[1, 1]
    within <- 3 * genetic / 4 + read("residual.csv")[1, 1]
    control <- lme4::lmerControl(calc.derivs = FALSE)
    fit <- function(records) lme4::lmer(y1 ~ (1 | sire), records, control = control)
    work <- function() {
      sire <- rep(1:100, sample(2:18, 100, replace = TRUE))
      y1 <- rnorm(100, 0, sqrt(genetic / 4))[sire] + rnorm(length(sire), 0, sqrt(within))
      fit(data.frame(y1, sire = factor(sire)))
    }
    list(work = work, answer = function(last) usual_answer(fit(example)))
  },

  # Its check by finite differences is turned off, in its favour.
  insteval_lme4 = function() {
    control <- lme4::lmerControl(calc.derivs = FALSE)
    insteval(function(formula, records) lme4::lmer(formula, records, control = control))
  },

  insteval_glmmTMB = function() {
    loadNamespace("glmmTMB")
    insteval(function(formula, records) glmmTMB::glmmTMB(formula, records, REML = TRUE))
  },

  one_trait_gremlin = function() {
    library(gremlin)
    example <- read("example.csv")
    example$sire <- factor(example$sire)
    fit <- function(y) {
      example$y1 <- c(y)
      gremlin(y1 ~ 1, random = ~ sire, data = example, v = 0)
    }
    simulation(example, fit, gremlin_answer)
  },

  five_traits = function() {
    example <- read("example.csv")
    simulation(example, function(y) lme4_traits(y, example$sire), identity)
  }
)

measure <- function(task, repeats) {
  set.seed(1)
  first <- system.time(result <- task$work())[["elapsed"]]
  seconds <- if (repeats == 0) first else replicate(repeats, {
    start <- Sys.time()
    task$work()
    as.numeric(Sys.time() - start, units = "secs")
  })
  c(list(seconds = median(seconds)), task$answer(result))
}

found <- suppressMessages(suppressWarnings(measure(tasks[[arguments[1]]](), as.integer(arguments[2]))))
cat("\n", jsonlite::toJSON(found, auto_unbox = TRUE, digits = NA), "\n", sep = "")
