"""The training runs, comparisons and figures behind the command line. Not a public interface."""
