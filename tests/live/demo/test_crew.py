import pytest

from peerwatt.live.demo.crew import Failed, crew_in


def test_a_process_that_ends_by_itself_fails_the_run_with_its_last_words(tmp_path):
    with pytest.raises(Failed, match=r"meter ended with code 2: .*does not exist"), crew_in(tmp_path) as crew:
        crew.start("meter", "operator", "--deployment", tmp_path / "none.json", "--keystore", "key.json")
        crew.processes["meter"].wait()
        crew.check()
