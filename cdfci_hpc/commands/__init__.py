"""The command line and the MPI farm. Nothing else imports these."""
