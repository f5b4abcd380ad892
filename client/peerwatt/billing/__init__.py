"""Billing in arrears: invoices for the closes of a monthly market, bank files and bank statements."""
