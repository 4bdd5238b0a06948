"""The Nordic mFRR energy market: IEC 62325 documents, through an exchange folder."""
