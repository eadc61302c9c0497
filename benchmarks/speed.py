"""Speed and memory, as ratios to peers in the same run. Times are medians of repeats."""

import costs
import dblp
import nights
import pipeline
import remote
import replay
import scale
import scoring
import searches
import traffic
import walks
import web_tasks
from common import main

if __name__ == "__main__":
    parts = {
        "kernel": walks.kernel,
        "walks": walks.simulation,
        "ingest": scale.ingest,
        "requests": costs.requests,
        "search": searches.cross_validation,
        "web": web_tasks.speed,
        "planted": searches.planted_search,
        "nights": nights.on_planted,
        "web-nights": nights.on_web,
        "auto": searches.automatic,
        "paths": searches.paths,
        "commands": searches.commands,
        "agreement": searches.agreement,
        "dblp": dblp.speed,
        "smooth": dblp.smooth,
        "speedup": scale.speedup,
        "lanes": scale.lanes,
        "locality": scale.locality,
        "exchange": traffic.exchange,
        "replay": replay.mathoverflow,
        "scoring": scoring.beside_duckdb,
        "scale": pipeline.hundred_million,
        "tuned-scale": pipeline.fast_search,
        "crawl": costs.crawl,
        "projections": costs.report,
        "remote": remote.whole_job,
        "notebook": remote.notebook,
        "billion": pipeline.billion,
    }
    main(__doc__, parts, {}, on_request=["billion", "remote", "notebook"])
