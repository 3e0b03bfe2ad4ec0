"""What a box needs that nobody visits: first boot, enrolment, backups and support."""
