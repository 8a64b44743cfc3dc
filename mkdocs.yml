site_name: jaxdiff
site_description: Estimate continuous-time models from discrete data
extra_css: [site.css]
theme:
  name: material
  font: false  # no request leaves the site
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
plugins: [search]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
nav:
  - Tutorial: index.md
  - How to fit:
      - Read data: data.md
      - Find a model that fits: selection.md
      - Write a model: models.md
      - Add jumps: jumps.md
      - Averages, noise and regimes: hidden-states.md
      - Counts, returns and other laws: laws.md
      - Several states: several-states.md
      - Yield curves and term premia: curves.md
      - Covariates: covariates.md
      - Many subjects: subjects.md
      - Without a formula: kernel.md
      - Your own density or estimator: extending.md
  - How to judge a fit:
      - Uncertainty and tests: inference.md
      - Many fits and backtests: many-fits.md
      - Bayesian posteriors: bayes.md
      - Simulation studies: studies.md
  - How to use a fit:
      - Saving and updating: saving.md
      - Scenarios, passages and bridges: scenarios.md
      - Bonds, caps and swaptions: pricing.md
      - Options and implied volatility: options.md
      - Calibrating to today's market: market.md
      - Economic scenarios: scenario-sets.md
  - Methods:
      - Densities and estimators: methods.md
      - Filters: filters.md
      - Inference and simulation: methods-inference.md
      - Yields, prices and scenarios: methods-pricing.md
      - Sources: references.md
  - Reference:
      - What combines: combining.md
      - The command line: command-line.md
      - API: api.md
      - Coming from other software: coming-from.md
      - Accuracy and speed: performance.md
      - Compiling: compiling.md
      - Architecture: architecture.md
