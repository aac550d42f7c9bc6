"""Prometheus metrics. No label holds a client's text."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from recon_server.dicom.storing import Outcome
from recon_server.service.hosting.site import Site
from recon_server.service.page.status import ScanStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SECONDS = (0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800)


class Metrics:
    def __init__(self, site: Site) -> None:
        self._site = site
        registry = self._registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(self)
        by = ["modality"]
        self._scans = Counter("recon_scans", "Scans that ended", [*by, "outcome"], registry=registry)
        self._images = Counter("recon_images", "Images of those scans", by, registry=registry)
        self._bytes = Counter("recon_received_bytes", "Raw data of those scans", by, registry=registry)
        self._warnings = Counter("recon_warnings", "Warnings on those scans", by, registry=registry)
        self._latency = Histogram(
            "recon_latency_seconds",
            "From the last data to the last image",
            by,
            registry=registry,
            buckets=_SECONDS,
        )
        site.service.board.observers.append(self._count)

    def text(self) -> str:
        return generate_latest(self._registry).decode()

    def collect(self) -> Iterator[Metric]:
        site, executor = self._site, self._site.service.executor
        yield GaugeMetricFamily("recon_ready", "1 while scans are accepted", site.state == "ready")
        yield GaugeMetricFamily(
            "recon_scans_running", "Scans under way", len(site.service.board.snapshot()[0])
        )
        yield GaugeMetricFamily("recon_units_queued", "Work units that wait for a worker", executor.queued)
        yield GaugeMetricFamily("recon_workers", "Worker threads", executor.workers)
        if site.spool and site.recovery:
            yield GaugeMetricFamily("recon_spool_bytes", "Raw data in the spool", site.spool.used_bytes)
            yield GaugeMetricFamily("recon_scans_recovering", "Spooled scans to redo", site.recovery.waiting)
        if outbox := site.outbox:
            yield GaugeMetricFamily(
                "recon_outbox_waiting", "Images not yet at the PACS", len(outbox.waiting())
            )
            yield GaugeMetricFamily("recon_outbox_rejected", "Images that it refused", len(outbox.rejected()))
            stores = CounterMetricFamily("recon_stores", "Answers to C-STORE", labels=["outcome"])
            for outcome in Outcome:
                stores.add_metric([outcome.value], outbox.outcomes[outcome])
            yield stores

    def _count(self, scan: ScanStatus) -> None:
        self._scans.labels(scan.modality, scan.state).inc()
        self._images.labels(scan.modality).inc(scan.images)
        self._bytes.labels(scan.modality).inc(scan.received_bytes)
        self._warnings.labels(scan.modality).inc(len(scan.warnings))
        if scan.latency_s is not None:
            self._latency.labels(scan.modality).observe(scan.latency_s)
