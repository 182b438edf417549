# x' = -k x has a closed form, so nls() is an independent reference.
decay <- data.frame(time = 0:11, x = 5 * exp(-0.3 * 0:11) + 0.1 * sin(2.4 * 1:12))
decay_nls <- nls(x ~ x0 * exp(-k * time), decay, list(k = 0.3, x0 = 5))
fit_decay <- function(data = decay, ...) qlpspline(x ~ -k * x, data, ...)

# The strings that `code` draws on the pages of a PDF.
drawn_text <- function(code) {
  path <- tempfile(fileext = ".pdf")
  grDevices::pdf(path, compress = FALSE, useKerning = FALSE)
  before <- graphics::par(c("mfrow", "mar", "oma", "cex"))
  tryCatch(
    {
      force(code)
      expect_equal(graphics::par(names(before)), before)
    },
    finally = grDevices::dev.off()
  )
  lines <- grep(") Tj$", readLines(path, warn = FALSE), value = TRUE, useBytes = TRUE)
  sub("^[^(]*\\((.*)\\) Tj$", "\\1", lines)
}

expect_drawn <- function(code, strings) expect_equal(setdiff(strings, drawn_text(code)), character())
