import warnings

from reconstruction.study.steps import collected_warnings


def test_a_librarys_deprecation_is_no_warning_of_the_scan():
    both = type("Both", (UserWarning, DeprecationWarning), {})
    with collected_warnings() as said:
        warnings.warn("'oneOf' deprecated", both, stacklevel=1)
        warnings.warn("A frame is dark.", stacklevel=1)
    assert said == ["A frame is dark."]
