# Everything that stripeless needs, with NaMaster. From the top of a clone:
#   conda env create -f workflow/envs/stripeless.yaml
#   conda activate stripeless
#   pip install --no-deps .
name: stripeless
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - astropy-base>=6.1
  - camb>=1.5.8
  - chardet>=7.4.3
  - h5py>=3.11
  - healpy>=1.17.1
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - mpi4py>=4.1
  - mpich
  - namaster>=2.4
  - numba>=0.61,<0.69
  - numpy>=2
  - pandas>=2.2.2
  - pillow>=10.4
  - pydantic>=2.11,<3
  - pyerfa>=2.0.1.3
  - pygments>=2.18
  - pyyaml>=6.0.1
  - sacc>=2.1
  - scipy>=1.14
  - tqdm>=4.66
  - pip:  # conda-forge does not carry Snakemake, or this ducc0
      - ducc0>=0.42
      - snakemake>=9.27,<9.28
      - snakemake-executor-plugin-slurm
