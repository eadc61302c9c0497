"""What a command's help says after its flags. The reference shows the same text as Markdown.

A paragraph that starts with ``\\b`` keeps its line breaks in the help.
"""

FIT = """\
For example:

\b
    heatflow fit events model --graph graph --responses users.csv --response y \\
        --value none --repeats sum --search fast
    heatflow fit train.csv model --graph flows --id sample --response status \\
        --loss logistic --search fast
    heatflow fit genes.csv model --graph graph --response months --event status \\
        --loss cox --search fast

`--time 0` ignores the graph, which gives the lasso or, with --l1-ratio, the elastic net. A search
keeps --alpha or --time fixed if it is given.

A fit that stops short of --tol is stored, and the command succeeds. It warns, unless a fast search
stopped it because it had settled. `heatflow info` shows the gap that it reached.
"""

PREDICT = """\
The rows of OUT keep the order of DATA, except for a long table. Their ids, and their offsets if the
fit had any, depend on the form of DATA:

\b
- A wide table is streamed. The ids are in --id, the fit's id column or a saved
  index, and otherwise there are none. The offsets are in the column that the
  fit named, in DATA or in --offsets.
- A long table gives a row for each of its samples, sorted, or for each of
  --samples in that file's order. The offsets are in --offsets.
- A transposed table, GCT, GEO and 10x have their ids in the header or the
  barcodes. The offsets are in --offsets.
- h5ad has its ids in `obs_names`, or in the column --id of `obs`. The offsets
  are in `obs` or in --offsets.
- LIBSVM has no ids, and so can be given no offsets.

The format of h5ad, 10x or LIBSVM fixes its layout, so --layout, --sample and --value are ignored
there with a warning. A fit refuses them.

This command, `evaluate` and the estimators' methods agree on what new data may lack:

\b
- A column whose coefficients are all zero is not needed, unless the columns'
  numbers seem to be off by one. Any other column is. In a long table or a
  LIBSVM file, a feature with no entries is 0.
- A command needs the offset that the fit had, whose column is called `offset`
  if the model was fitted in Python. A method warns and takes 0, which
  `offset=0` says outright.
- Covariates that the fit took from its file of responses come from
  --covariates. In Python, give them as features of X.
- An unpenalised feature with no entry at all is refused if it was never 0 in
  the fit, and otherwise gets a warning. One that was never 0, and that some
  samples lack, gets a warning.
- A sample with no entries is all zeros to `evaluate` and `score`, as to a fit,
  and to `predict` if --samples lists it. If only the offsets or the covariates
  list it, it gets a warning and no prediction.

A model that an earlier release stored does not record its unpenalised features, nor an offset that
was given in Python.

A long table's rows may be in any order. Over 2,097,152 of them are shuffled once through scratch,
at 24 bytes a row with integer sample ids. Each worker looks the features up in a table of 21 bytes
a feature, with 11 more for each further class or response. A model that would take over about half
of a worker's free memory is applied in parts. Names are matched by a 64-bit hash, so with ten
million features and a million unknown names, one run in two million mistakes a name. The driver
holds a row for each sample.
"""

EVALUATE = """\
For example:

\b
    heatflow evaluate model events --responses outcomes.csv \\
        --against last-model --max-loss-ratio 1.05

DATA is streamed as by `predict`. The responses, and any weights, offsets and covariates, are
columns of DATA or of --responses. A sample with no response is left out and counted. If no sample
is left, or for Cox's model no event, the exit status is 2.

The `loss` is a weighted mean over the samples. It and the `measures` follow the loss of the fit:

\b
- `squared` and `huber`: half the squared error, or Huber's loss at MODEL's
  threshold, summed over the responses. Each has its `R2`, `RMSE` and `MAE`.
- `poisson`: half the deviance. The measures also have `deviance` and
  `deviance explained`.
- `logistic` and `multinomial`: the log loss, with no class weights. A class
  that the model never saw gets a chance of 1e-15. The measures are `AUC`, or
  the `mean AUC` of each class against the rest, `accuracy`, `log loss` and
  `Brier score`.
- `cox`: Breslow's negative log partial likelihood, less its least possible
  value. The measure is Harrell's `concordance`.

--against judges the other model on the same samples and by the same loss. If a wide DATA lacks one
of its columns, that counts as zeros, with a warning. --max-loss-ratio also rejects a loss that is
not a finite number, and a model with a class that the other lacks. Cox's loss grows with the number
of samples at risk, so its ratios lie close to 1, and the limit should too.

--json has these keys. A figure that is undefined is null.

\b
- `n_samples` and `samples`: how many were measured, and the counts of the join.
- `model`, `recipe`, `loss` and `measures`: the path, a hash of the fit's inputs
  and options, and the figures.
- `share_fitted`: an estimate of the share of the samples that are rows of the
  fit, with the same features and response. From 10% there is a warning. It
  rests on 64 of those rows, so it misses a sample of under about 5% of them.
- `no_features`: the `loss` of the best intercepts for these samples, with their
  offsets, and MODEL's paired `difference` from it, with its `standard_error`.
- `against`: the other model's `model`, `recipe`, `loss`, `measures` and
  `share_fitted`, the `ratio` of the losses, MODEL's paired `difference`, with
  its `standard_error`, and the `unknown_classes`, which only MODEL has.
- `against.features` and `against.communities`: how many selected ones were
  `kept`, and the `count` and the ten `strongest` of those that `came` and
  `went`. A community came or went if the other model selects under half of it.
- `max_loss_ratio` and `rejected`: the limit, and any reason for status 3.
"""

INFO = """\
A model's text starts with its summary. --json gives `kind`, `path`, the counts and the parameters.
For a model it adds `summary`, `alpha_`, `t_`, `dual_gap_`, `n_iter_`, `intercept_` and the ten
`largest` selected features, and where they apply `classes_`, `huber_delta_`, a search's
`best_params_` and a join's counts of `samples`. All the coefficients and the support are in the
model's `coefficients.parquet`.
"""

PLAN = """\
For a stored graph, and for one that is not ingested yet:

\b
    heatflow plan graph --samples 1000000 --entries 100000000 --search fast \\
        --workers 8 --memory-limit 4GiB
    heatflow plan --edge-rows 1000000000 --vertices 100000000 \\
        --workers 2 --memory-limit 8GiB

Both forecast each stage's seconds, the disk that it adds, and its peak memory on a worker and on
the driver. The seconds are for a machine like the one that the manual measures, a core for each
thread, and a fit of 20 rounds. `predict` is forecast for as many entries as the fit has. Peak
memory includes what a process takes for its libraries, and `usable_bytes` leaves those 300 MiB out.

With a stored graph, the plan also says how each stage will run. --json has that under `simulate`
and `fit`, and the costs under `forecast`.

With `--search fast`, the costs of `fit` include the search's own walks at two times, as when it is
given a graph. The stage `simulate` is then not needed, and only --json lists it. Add --time for a
search that is given flows of that time.
"""

RUN = """\
A job file is written in TOML, and its relative paths start from its folder. Two keys go above the
first table:

\b
- `output` is the folder of the results, and of `report.json`, the record of the
  run. It is required.
- `in-use` is the folder of the model in use, which a new model replaces only if
  it passes `[evaluate]`.

Each stage reads what the one before wrote. To use something that is stored elsewhere, leave its
stage out and give its path, as in `graph = "..."` under `[fit]`. A result of other input or options
is replaced, with no need for --overwrite. These are the results in `output`:

\b
- `[ingest]` or `[estimate-graph]` writes `graph`, unless its key `graph` gives
  another path.
- `[simulate]` writes `flows`, or its key `flows`. Without this stage, the fit
  makes its own walks.
- `[fit]` writes `model`, or its key `model`.
- `[evaluate]` writes `evaluation.json`.
- `[predict]` writes `predictions.parquet`, or its key `out`.
"""
