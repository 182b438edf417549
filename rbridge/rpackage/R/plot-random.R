# The figures of a population, from the numbers of plots/population_numbers.py.

# A name is that of a column of the data, or else of a covariate that the model has.
covariate_for_python <- function(fit, covariate) {
  is_name <- is.character(covariate) && length(covariate) == 1
  values <- if (is_name && covariate %in% names(fit$data)) fit$data[[covariate]] else covariate
  unname(if (is.factor(values) || is.logical(values)) as.character(values) else values)
}

draw_subjects <- function(numbers, look, labels) {
  curves <- split(numbers$curves, numbers$curves$group, drop = TRUE)
  span <- range(numbers$data$value, if (!numbers$logarithmic) numbers$curves[c("own", "typical")], finite = TRUE)
  palette <- if (is.null(look$col)) c(colours(1), "grey60") else rep_len(look$col, 2)
  legend <- list(legend = c("own", "typical"), col = palette)
  in_panels(length(curves), min(ceiling(sqrt(length(curves))), 5), legend = legend, for (group in names(curves)) {
    rows <- curves[[group]]
    data <- numbers$data[numbers$data$group == group, ]
    open_panel(rows$time, span, time_title(labels), numbers$variable, if (numbers$logarithmic) "y" else "", look$axes)
    look$lines(rows$time, rows$typical, palette[2])
    look$lines(rows$time, rows$own, palette[1])
    look$points(data$time, data$value, "grey15", symbol_of(data))
    panel_title(paste(labels$group, group))
  })
}

draw_deviations <- function(numbers, look, title) {
  shown <- unique(numbers$points$variable)
  colour <- if (is.null(look$col)) colours(1) else look$col[1]
  in_panels(length(shown), min(length(shown), 3), for (name in shown) {
    rows <- numbers$points[numbers$points$variable == name, ]
    kinds <- if (is.character(rows$x)) factor(rows$x)
    x <- if (is.null(kinds)) rows$x else as.integer(kinds)
    axes <- if (is.null(kinds)) look$axes else c(list(xaxt = "n"), look$axes)
    open_panel(if (is.null(kinds)) x else c(0.5, max(x) + 0.5), rows$value, title, paste("deviation of", name), "", axes)
    graphics::abline(h = 0, col = "grey50")
    if (is.null(kinds)) {
      look$lines(x[order(x)], stats::lm.fit(cbind(1, x), rows$value)$fitted.values[order(x)], colour)
    } else {
      graphics::axis(1, seq_along(levels(kinds)), levels(kinds))
    }
    look$points(x, rows$value, "grey15")
  })
}

draw_check <- function(numbers, look, labels) {
  palette <- if (is.null(look$col)) colours(2) else rep_len(look$col, 2)
  in_panels(length(numbers$logarithmic), 1, for (name in names(numbers$logarithmic)) {
    data <- numbers$data[numbers$data$variable == name, ]
    bands <- numbers$bands[numbers$bands$variable == name, ]
    span <- c(data$value, bands$lower, bands$upper)
    open_panel(data$time, span, time_title(labels), name, if (numbers$logarithmic[[name]]) "y" else "", look$axes)
    look$points(data$time, data$value, faint("grey40", 0.5), symbol_of(data))
    for (rows in split(bands, bands$percent)) {
      colour <- palette[1 + (rows$percent[1] == 50)]
      band(rows$time, rows$lower, rows$upper, faint(colour, 0.25))
      look$lines(rows$time, rows$observed, colour)
    }
    panel_title(paste("Percentiles", toString(unique(bands$percent)), "of the data, with the model's 95% range for each"))
  })
}
