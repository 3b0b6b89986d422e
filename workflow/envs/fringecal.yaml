# For `snakemake --software-deployment-method conda`, from the top of the checkout. Snakemake builds it in
# .snakemake/conda/, which lies two folders below the top, as this file does.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint ../../constraints.txt
      - --editable ../..
