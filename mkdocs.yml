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
  - A worked analysis: index.md
  - Models and data:
      - Data and units: data.md
      - Models of one state: models.md
      - Jumps: jumps.md
      - Averages, noise and regimes: hidden-states.md
      - Counts, returns and other laws: laws.md
      - Several states: several-states.md
      - Yield curves: curves.md
      - Covariates: covariates.md
      - Many subjects: subjects.md
  - Estimating:
      - Densities and estimators: methods.md
      - Inference: inference.md
      - Without a formula: kernel.md
      - Many fits and backtests: many-fits.md
      - Bayes: bayes.md
      - Studies: studies.md
  - Using a model:
      - Saving and updating a fit: saving.md
      - Scenarios, passages and bridges: scenarios.md
      - Pricing: pricing.md
      - Options: options.md
      - Today's curve and calibration: market.md
      - Scenario sets: scenario-sets.md
  - Reference:
      - The command line: command-line.md
      - API reference: api.md
      - Coming from other software: coming-from.md
      - Accuracy and speed: performance.md
      - Compiling: compiling.md
      - Extending: extending.md
      - Architecture: architecture.md
      - References: references.md
