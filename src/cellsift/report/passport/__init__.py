"""A draft battery passport, after the schemas of the Industrial Digital Twin Association (IDTA 02035, CC BY 4.0)."""

from cellsift.report.passport.details import Details, read_details
from cellsift.report.passport.draft import Passport, draft_passport

__all__ = ["Details", "Passport", "draft_passport", "read_details"]
