"""Which replications a study has asked for and got, and bringing one back from that record."""

from botorch_ext.observations import site_key
from botorch_ext.optimizer.study import Study
from botorch_ext.running import records
from botorch_ext.running.errors import JournalError
from botorch_ext.running.journal import Journal, Record
from botorch_ext.running.records import Batch
from botorch_ext.running.replication import Outcome
from botorch_ext.running.streams import Task


class Ledger:
    """Keeps the record of a study that has not been asked yet, one batch at a time.

    Attributes:
        batch: What has been asked for and not yet told.
    """

    def __init__(self, study: Study) -> None:
        self.study, self.batch = study, Batch([])
        self._codec = study.space.codec
        self._journal: Journal | None = None

    def ask(self) -> None:
        """Fetch the next batch, unless one is open."""
        if not self.batch.tasks:
            self.batch = self._next_batch()
            if self.batch.tasks:
                self._write(self.batch.to_record(self._codec))

    def record(self, task: Task, outcomes: list[Outcome]) -> None:
        """Keep the outcomes of `task`'s first replications."""
        self.batch.add(task.x, task.first, outcomes)
        if self._journal is not None:
            self._journal.append(records.results_record(task, outcomes, self._codec))

    def tell(self) -> None:
        """Close the batch, and pass on what came in."""
        for task in self.batch.tasks:
            self.study.streams.taken[site_key(task.x)] = task.first + task.size
        for x, values, failures, streams, drew in self.batch.drain():
            self.study.tell(self._codec.decode(x), values, failures, streams, drew)
        self.batch = Batch([])

    def resume(self, journal: Journal) -> None:
        """Bring the study to where the journal ends, and keep the journal from then on."""
        study, run, self._journal = self.study, self.study.run, journal
        options = {k: v for k, v in study.options.items() if k != "batch_size"}
        header = records.header_record(
            study.space,
            run.space,
            run.observations,
            maximize=run.maximize,
            method=study.name,
            options=options,
            seed=study.seed,
            x0=[self._codec.to_json(x) for x in run.starts] or None,
        )
        if journal.records:
            records.check_header(journal.path, journal.records[0], header)
            if journal.records[0]["version"] == 1:  # in which sites shared streams only on request
                common = options.get("common_random_numbers", False)
                run.common_random_numbers = study.streams.common = common
                run.shares_blocks &= common
        else:
            journal.append(header)
        stages = records.read_stages(journal.records, self._codec)
        spent = sum(r["type"] == "results" and len(r["values"]) for r in journal.records)
        if spent > run.budget:
            raise JournalError(
                f"The journal {journal.path} holds {spent} replications, which is more than "
                f"`budget` = {run.budget}. Raise `budget`, or read it with `read_journal`."
            )
        last = stages.pop().batches if stages and stages[-1].budget == run.budget else None
        self._restart_after([batch for stage in stages for batch in stage.batches])
        if last is None or not self._replay(last):
            journal.append({"type": "stage", "budget": run.budget})

    def _replay(self, batches: list[Batch]) -> bool:
        """Answer the method from the journal, for as long as it asks what it asked before.

        Another release or processor may make it ask for something else. It then starts afresh
        from all the recorded outputs, so that none is wasted.
        """
        for i, recorded in enumerate(batches):
            self.tell()
            asked = self._next_batch()
            if asked.to_record(self._codec) != recorded.to_record(self._codec):
                self.study.withdraw()
                self._restart_after(batches[i:])
                return False
            asked.outcomes = recorded.outcomes
            self.batch = asked
        return True

    def _restart_after(self, batches: list[Batch]) -> None:
        for self.batch in batches:
            self.tell()
        self.study.restart()

    def _next_batch(self) -> Batch:
        return Batch([task for request in self.study.ask() for task in request.tasks])

    def _write(self, record: Record) -> None:
        if self._journal is not None:
            self._journal.append(record)
